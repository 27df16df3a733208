"""BMP. Pillow reads more variants; imagecodecs writes the header that declares alpha."""

import io
import struct

import imagecodecs
import numpy as np
import PIL.BmpImagePlugin

from lowlight_torch.io._samples import collapse_grey
from lowlight_torch.io._types import Decoded, Metadata, among, check_size, check_version

_FILE_HEADER_BYTES, _OS2_HEADER_BYTES, _V5_HEADER_BYTES = 14, 12, 124


class _Whole(PIL.BmpImagePlugin.BmpImageFile):
    def load_read(self, count: int) -> bytes:
        if self.fp and (data := self.fp.read(count)):
            return data
        raise ValueError("it is truncated")  # whatever the process's `LOAD_TRUNCATED_IMAGES` says


def decode(data: bytes, max_pixels: int) -> Decoded:
    image = _Whole(io.BytesIO(data))
    check_size(*image.size, max_pixels)
    start, header_bytes = struct.unpack_from("<II", data, 10)
    palette, profile = _FILE_HEADER_BYTES + header_bytes, _profile(data[_FILE_HEADER_BYTES:])
    if image.tile[0][0] == "bmp_rle" and _skips_pixels(data[start:]):
        check_version("a BMP whose runs skip pixels", PIL, "12.2.0")
    if header_bytes == _OS2_HEADER_BYTES and start == palette and image.mode != "RGB":
        check_version("an OS/2 BMP whose offset omits its palette", PIL, "12.2.0")
    if image.mode in ("1", "L"):
        # Pillow drops a plain grey palette and then guesses the depth from its length, so tint it.
        indices = np.asarray(_Whole(io.BytesIO(data[:palette] + b"\1" + data[palette + 1 :])))
        grey = indices if image.mode == "L" else (indices > 0) * np.uint8(255)
        samples = np.dstack([grey] * (3 if profile else 1))
    elif image.mode == "P":
        samples = np.asarray(image.convert("RGB"))
        samples = samples if profile else collapse_grey(samples)
    else:
        samples = np.asarray(image)
    return Decoded(samples, Metadata(icc_profile=profile), (), among({"its profile": profile}))


def _skips_pixels(runs: bytes) -> bool:
    """Run-length codes are pairs of bytes, and the pair (0, 2) moves on without drawing."""
    return 2 in np.frombuffer(runs, ">u2", len(runs) // 2)


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    if samples.shape[2:] == (4,):
        check_version("writing a BMP with alpha", imagecodecs, "2026.3.6")
    return bytes(imagecodecs.bmp_encode(samples))


def _profile(header: bytes) -> bytes | None:
    """The profile that the newest header can embed. The rest of the file follows the header."""
    if header[0] != _V5_HEADER_BYTES or header[56:60] != b"DEBM":
        return None
    offset, size = struct.unpack_from("<II", header, 112)
    return header[offset : offset + size]
