"""Enhancing video with any single-image method: steady, and cleaner than frame by frame."""

from lowlight_torch.video._enhancer import VideoEnhancer
from lowlight_torch.video._migration import register_released_tuples as _register_released_tuples

_register_released_tuples()

__all__ = ["VideoEnhancer"]
