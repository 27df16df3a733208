"""Netpbm: PBM, PGM, PPM and PAM. Pillow cuts 16-bit colour to 8 bits, and reads no PAM."""

import math
import re

import numpy as np

from lowlight_torch.io._samples import convert, full_scale
from lowlight_torch.io._types import Decoded, Metadata, Refusal, check_size

_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|%s)++(\d{1,10})" % _COMMENT
_HEADER = rb"P[1-6](?:%%s)(?:%s)?\s" % _COMMENT
_BITMAP_HEADER, _LEVELS_HEADER = (re.compile(_HEADER % (_NUMBER * count)) for count in (2, 3))
_PAM_END = b"\nENDHDR\n"
_PAM_TYPES = {1: b"GRAYSCALE", 2: b"GRAYSCALE_ALPHA", 3: b"RGB", 4: b"RGB_ALPHA"}
_BITMAPS, _PLAIN, _COLOUR = (b"P1", b"P4"), (b"P1", b"P2", b"P3"), (b"P3", b"P6")
_Header = tuple[int, int, int, int, int]  # width, height, channels, white, and where it ends


def decode(data: bytes, max_pixels: int) -> Decoded:
    magic = data[:2]
    width, height, channels, white, end = _pam_header(data) if magic == b"P7" else _header(data)
    check_size(width, height, max_pixels)
    if not 0 < white < 2**16:
        raise ValueError(f"its maximum value is {white}")
    dtype, shape = np.dtype(np.uint8 if white < 256 else np.uint16), (height, width, channels)
    if magic in _PLAIN:
        values = _plain_values(re.sub(_COMMENT, b"", data[end:]), math.prod(shape), magic)
    elif magic in _BITMAPS:
        rows = _raw_values(data, end, np.dtype(np.uint8), height * math.ceil(width / 8))
        values = np.unpackbits(rows.reshape(height, -1), axis=1, count=width)
    else:
        values = _raw_values(data, end, dtype.newbyteorder(">"), math.prod(shape))
    if values.max() > white:
        raise ValueError(f"it has values above its stated maximum of {white}")
    samples = convert(values.astype(dtype).reshape(shape), dtype, white=white)
    return Decoded(~samples if magic in _BITMAPS else samples, Metadata(), scaled_from=white)


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    (height, width, channels), white = np.atleast_3d(samples).shape, full_scale(samples.dtype)
    if channels in (1, 3):
        header = b"P%d\n%d %d\n%d\n" % (5 if channels == 1 else 6, width, height, white)
    else:
        fields = (width, height, channels, white, _PAM_TYPES[channels])
        header = b"P7\nWIDTH %d\nHEIGHT %d\nDEPTH %d\nMAXVAL %d\nTUPLTYPE %s" % fields + _PAM_END
    return header + samples.astype(samples.dtype.newbyteorder(">"), copy=False).tobytes()


def _header(data: bytes) -> _Header:
    is_bitmap = data[:2] in _BITMAPS
    match = (_BITMAP_HEADER if is_bitmap else _LEVELS_HEADER).match(data)
    if not match:
        raise ValueError("its header is incomplete")
    width, height, white = int(match[1]), int(match[2]), 1 if is_bitmap else int(match[3])
    channels, end = 3 if data[:2] in _COLOUR else 1, match.end()
    # Programs on Windows end the header with two bytes. The second would shift every sample.
    raster_bytes = width * height * channels * (1 if white < 256 else 2)
    if data[end - 1 : end + 1] == b"\r\n" and len(data) - end > raster_bytes:
        end += 1
    return width, height, channels, white, end


def _pam_header(data: bytes) -> _Header:
    end = data.find(_PAM_END)
    fields = dict(re.findall(rb"^([A-Z]++)[ \t]++(\w++)", data[: max(end, 0)], re.MULTILINE))
    numbers = [fields.get(name, b"") for name in (b"WIDTH", b"HEIGHT", b"DEPTH", b"MAXVAL")]
    if not all(number.isdigit() for number in numbers):
        raise ValueError("its header is incomplete")
    width, height, channels, white = map(int, numbers)
    kind = fields.get(b"TUPLTYPE", _PAM_TYPES.get(channels, b""))
    if kind.replace(b"BLACKANDWHITE", b"GRAYSCALE") != _PAM_TYPES.get(channels):
        raise Refusal(f"its {channels} channels are not grey or RGB, which is not supported")
    return width, height, channels, white, end + len(_PAM_END)


def _raw_values(data: bytes, start: int, dtype: np.dtype, count: int) -> np.ndarray:
    end = start + count * dtype.itemsize
    if end > len(data):
        raise ValueError("its image data stops early")
    _check_last(data[end : end + 16])
    return np.frombuffer(data, dtype, count, start)


def _plain_values(text: bytes, count: int, magic: bytes) -> np.ndarray:
    digits = re.match(rb"[\d\s]*+", text)
    end = digits.end() if digits else 0
    _check_last(text[end : end + 16])
    text = text[:end].strip()
    if magic in _BITMAPS:  # its digits need no space between them
        values = np.frombuffer(text.translate(None, b" \t\n\v\f\r"), np.uint8) - ord("0")
    else:
        values = np.fromstring(text, np.int64, sep=" ")
    if len(values) < count:
        raise ValueError("its image data stops early")
    return values[:count]


def _check_last(following: bytes) -> None:
    if re.match(rb"\s*P[1-7]\s", following):
        raise Refusal("it has several images, and only single images are handled; split it first")
