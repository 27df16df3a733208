"""Aligning, ghosts and motion, which brackets, bursts and video share."""
