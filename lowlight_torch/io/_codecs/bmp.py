"""BMP. Pillow reads more variants; imagecodecs writes the header that declares alpha."""

import io
import struct
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin

from lowlight_torch.io._samples import collapse_grey
from lowlight_torch.io._types import Decoded, Metadata, check_size

_FILE_HEADER_BYTES, _V5_HEADER_BYTES = 14, 124


class _Whole(BmpImagePlugin.BmpImageFile):
    def load_read(self, count: int) -> bytes:
        if self.fp and (data := self.fp.read(count)):
            return data
        raise ValueError("it is truncated")  # whatever the process's `LOAD_TRUNCATED_IMAGES` says


def decode(file: BinaryIO, max_pixels: int) -> Decoded:
    image = _Whole(file)
    check_size(*image.size, max_pixels)
    profile = _profile(file)
    if image.mode in ("1", "L"):
        indices = _indices(file)
        grey = indices if image.mode == "L" else (indices > 0) * np.uint8(255)
        samples = np.dstack([grey] * (3 if profile else 1))
    elif image.mode == "P":
        samples = np.asarray(image.convert("RGB"))
        samples = samples if profile else collapse_grey(samples)
    else:
        samples = np.asarray(image)
    return Decoded(samples, Metadata(icc_profile=profile))


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    return bytes(imagecodecs.bmp_encode(samples))


def _indices(file: BinaryIO) -> np.ndarray:
    """Pillow drops a plain grey palette and then guesses the depth from its length, so tint it."""
    file.seek(0)
    data = bytearray(file.read())
    (header_bytes,) = struct.unpack_from("<I", data, _FILE_HEADER_BYTES)
    data[_FILE_HEADER_BYTES + header_bytes] = 1
    return np.asarray(_Whole(io.BytesIO(data)))


def _profile(file: BinaryIO) -> bytes | None:
    """The profile that the newest header can embed."""
    file.seek(_FILE_HEADER_BYTES)
    header = file.read(_V5_HEADER_BYTES)
    if header[0] != len(header) or header[56:60] != b"DEBM" or len(header) != _V5_HEADER_BYTES:
        return None
    offset, size = struct.unpack_from("<II", header, 112)
    file.seek(_FILE_HEADER_BYTES + offset)
    return file.read()[:size]
