"""Enhancing video with any single-image method: steady, and cleaner than frame by frame."""

from lowlight_torch.video._enhancer import VideoEnhancer

__all__ = ["VideoEnhancer"]
