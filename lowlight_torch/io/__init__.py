"""Read and write photos as tensors, keeping bit depth, alpha, EXIF and colour profile."""

from lowlight_torch.io._tensors import read_image, write_image
from lowlight_torch.io._types import ImageFileError, Metadata

__all__ = ["ImageFileError", "Metadata", "read_image", "write_image"]
