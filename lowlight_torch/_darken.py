"""Pipelines pickled with release 0.1.0 name `darken` by this path."""

from lowlight_torch._augment.camera import darken

__all__ = ["darken"]
