"""WebP. Pillow's reader hides whether a file is lossless, and applies its own pixel limit."""

import io
import struct
from collections.abc import Iterator

import imagecodecs
import numpy as np
from PIL import Image

from lowlight_torch.io._types import Decoded, Metadata, among, check_single, check_size

_KNOWN = {b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"EXIF", b"ICCP", b"XMP ", b"XMP\0", b"JUNK"}


def decode(data: bytes, max_pixels: int) -> Decoded:
    check_size(*_size(data), max_pixels)
    chunks = list(_chunks(data))
    check_single(sum(kind == b"ANMF" for kind, _ in chunks), "frames")
    found = dict(chunks)
    metadata = Metadata(
        exif=found.get(b"EXIF"),
        icc_profile=found.get(b"ICCP"),
        xmp=found.get(b"XMP ") or found.get(b"XMP\0"),
        _lossless=b"VP8L" in found,
    )
    left_out = among({"its maker's own chunks": found.keys() - _KNOWN})
    return Decoded(imagecodecs.webp_decode(data), metadata, left_out=left_out)


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(samples).save(
        buffer,
        "WEBP",
        quality=quality,
        lossless=metadata._lossless,
        exact=True,  # keep the colours under transparent pixels
        exif=metadata.exif or b"",
        icc_profile=metadata.icc_profile,
        xmp=metadata.xmp or b"",
    )
    return buffer.getvalue()


def _size(header: bytes) -> tuple[int, int]:
    if header[12:16] == b"VP8X":
        across, down = struct.unpack_from("3s3s", header, 24)
        return int.from_bytes(across, "little") + 1, int.from_bytes(down, "little") + 1
    if header[12:16] == b"VP8L":
        (bits,) = struct.unpack_from("<I", header, 21)
        return (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1
    width, height = struct.unpack_from("<HH", header, 26)
    return width & 0x3FFF, height & 0x3FFF


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = 12
    while position + 8 <= len(data):
        kind, length = struct.unpack_from("<4sI", data, position)
        yield kind, data[position + 8 : position + 8 + length]
        position += 8 + length + length % 2
