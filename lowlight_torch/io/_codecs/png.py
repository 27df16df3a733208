"""PNG. Pixels go through imagecodecs, since Pillow cuts 16-bit colour to 8 bits."""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np

from lowlight_torch.io._colour import profile_of_code_points
from lowlight_torch.io._samples import collapse_grey
from lowlight_torch.io._types import Decoded, Metadata, check_single, check_size

_HEADER_BYTES = 33  # the signature and the IHDR chunk
_PALETTE = 3
_INCHES_A_METRE = 1 / 0.0254
_INFLATED_BYTES = 1 << 26
_XMP_KEY = b"XML:com.adobe.xmp\0"
_EXIF_KEYS = (b"Raw profile type exif\0", b"Raw profile type APP1\0")  # GIMP, ImageMagick
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_KEPT_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", *_TEXT)


def decode(file: BinaryIO, max_pixels: int) -> Decoded:
    header = file.read(_HEADER_BYTES)
    width, height, _, colour_type = struct.unpack_from(">IIBB", header, 16)
    check_size(width, height, max_pixels)
    data = header + file.read()
    metadata = _metadata(data)
    samples = imagecodecs.png_decode(data)
    if colour_type == _PALETTE and not metadata.icc_profile:
        samples = collapse_grey(samples)
    return Decoded(samples, metadata)


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    chunks = []
    if metadata.icc_profile:
        chunks.append(_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc_profile)))
    if metadata.exif:
        chunks.append(_chunk(b"eXIf", metadata.exif))
    if metadata.xmp:
        chunks.append(_chunk(b"iTXt", _XMP_KEY + bytes(4) + metadata.xmp))
    if metadata.dpi:
        across, down = (round(dpi * _INCHES_A_METRE) for dpi in metadata.dpi)
        chunks.append(_chunk(b"pHYs", struct.pack(">IIB", across, down, 1)))
    for kind, body in _chunks(metadata._native.get("png", b""), 0):
        if kind in _TEXT or not metadata.icc_profile:  # a profile replaces the colour chunks
            chunks.append(_chunk(kind, body))
    data = imagecodecs.png_encode(samples, 3)  # on photos, higher levels cost time and gain little
    return b"".join([data[:_HEADER_BYTES], *chunks, data[_HEADER_BYTES:]])


def _metadata(data: bytes) -> Metadata:
    exif = profile = xmp = dpi = None
    kept = []
    for kind, body in _chunks(data, _HEADER_BYTES):
        try:
            if kind == b"acTL":
                check_single(int.from_bytes(body[:4]), "frames")
            elif kind == b"cICP":
                profile = profile_of_code_points(body[0], body[1]) or profile
            elif kind == b"iCCP":
                profile = _inflate(body.split(b"\0", 1)[1][1:])
            elif kind == b"eXIf":
                exif = body
            elif kind == b"pHYs" and body[8] == 1:
                across, down = struct.unpack_from(">II", body)
                dpi = (across / _INCHES_A_METRE, down / _INCHES_A_METRE)
            elif kind in _TEXT and body.startswith(_XMP_KEY):
                xmp = _text(kind, body)
            elif kind in _TEXT and body.startswith(_EXIF_KEYS):
                exif = exif or bytes.fromhex(_text(kind, body).split(maxsplit=2)[2].decode())
            elif kind in _KEPT_CHUNKS:
                kept.append(_chunk(kind, body))
        except (ValueError, IndexError, zlib.error):
            continue  # as in any viewer, a broken side chunk does not cost the picture
    native = {"png": b"".join(kept)}
    return Metadata(exif=exif, icc_profile=profile, xmp=xmp, dpi=dpi, _native=native)


def _chunks(data: bytes, position: int) -> Iterator[tuple[bytes, bytes]]:
    while position + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, position)
        if kind == b"IEND":
            return
        if kind != b"IDAT":
            yield kind, data[position + 8 : position + 8 + length]
        position += length + 12


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def _text(kind: bytes, body: bytes) -> bytes:
    rest = body.split(b"\0", 1)[1]
    if kind == b"iTXt":
        text = rest[2:].split(b"\0", 2)[2]
        return _inflate(text) if rest[0] else text
    return _inflate(rest[1:]) if kind == b"zTXt" else rest


def _inflate(data: bytes) -> bytes:
    return zlib.decompressobj().decompress(data, _INFLATED_BYTES)
