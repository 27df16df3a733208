"""BMP. Pillow reads more variants; imagecodecs writes the header that declares alpha."""

import struct
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin

from lowlight_torch.io._samples import collapse_grey
from lowlight_torch.io._types import Decoded, Metadata, check_size

_FILE_HEADER_BYTES, _V5_HEADER_BYTES = 14, 124


def decode(file: BinaryIO, max_pixels: int) -> Decoded:
    image = BmpImagePlugin.BmpImageFile(file)
    check_size(*image.size, max_pixels)
    profile, is_palette = _profile(file), image.mode in ("1", "P")
    samples = np.asarray(
        image.convert("RGB") if is_palette or (profile and image.mode == "L") else image
    )
    if is_palette and not profile:
        samples = collapse_grey(samples)
    return Decoded(samples, Metadata(icc_profile=profile))


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    return bytes(imagecodecs.bmp_encode(samples))


def _profile(file: BinaryIO) -> bytes | None:
    """The profile that the newest header can embed."""
    file.seek(_FILE_HEADER_BYTES)
    header = file.read(_V5_HEADER_BYTES)
    if header[0] != len(header) or header[56:60] != b"DEBM" or len(header) != _V5_HEADER_BYTES:
        return None
    offset, size = struct.unpack_from("<II", header, 112)
    file.seek(_FILE_HEADER_BYTES + offset)
    return file.read()[:size]
