"""JPEG, and the multi-picture JPEG (MPO) of cameras.

Pillow gets the coded picture alone, since it gives up on a whole file for one odd side segment.
"""

import io
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import Image, JpegImagePlugin

from lowlight_torch.io._codecs import _segments
from lowlight_torch.io._colour import cmyk_to_rgb
from lowlight_torch.io._samples import convert
from lowlight_torch.io._types import Decoded, Metadata, Refusal, check_size, unsupported

_MAX_SIDE = 65500
_HUFFMAN, _SEQUENTIAL, _LOSSLESS = range(0xC0, 0xC4), (0xC0, 0xC1), 0xC3
_LOWEST_BIT = b"\x10"
_UNSUPPORTED = {0xF7: "JPEG-LS", 0xCB: "arithmetic lossless JPEG"}
_UNSUPPORTED |= dict.fromkeys((0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF), "hierarchical JPEG")
_READ_AHEAD = bytes(16)  # libjpeg fetches up to a machine word more than it decodes
_FILLER = bytes(range(255))  # varied, and with no marker


def decode(file: BinaryIO, max_pixels: int) -> Decoded:
    parted = _segments.part(file.read())
    frame = parted.frame
    _check_supported(frame)
    check_size(frame.width, frame.height, max_pixels)
    metadata, white = _segments.metadata_of(parted.described), 2**frame.bits - 1
    samples = decode_whole(parted)
    samples = convert(samples, samples.dtype, white=white)
    if frame.channels == 4:
        samples = cmyk_to_rgb(samples, metadata.icc_profile)
    views = _segments.count_views(parted.described)
    notes = (f"only the first of its {views} views is read",) if views > 1 else ()
    return Decoded(samples, metadata, notes, scaled_from=white)


def decode_whole(parted: _segments.Parted) -> np.ndarray:
    """The samples, or an error: at an end marker that comes too soon, libjpeg paints on in grey."""
    frame = parted.frame
    if frame.marker in _SEQUENTIAL and parted.scans == 1 and _suits_pillow(frame):
        # This needs no end marker. Without one libjpeg asks for more data, which Pillow reports.
        return _samples(frame, parted.coded + _READ_AHEAD)
    if not parted.is_ended:
        raise ValueError("its image data stops early")
    samples = _samples(frame, parted.coded + _segments.END)
    # Bytes after a whole scan are ignored, unless its coding is arithmetic. The usual progression
    # ends by adding the lowest bit, whose loss is not worth decoding every such file twice.
    if frame.marker in _HUFFMAN and parted.last_bits != _LOWEST_BIT:
        filled = _samples(frame, parted.coded + _FILLER + _segments.END)
        if not np.array_equal(samples, filled):
            raise ValueError("its image data stops early")
    return samples


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    if max(samples.shape[:2]) > _MAX_SIDE:
        raise Refusal(f"a JPEG is at most {_MAX_SIDE} pixels a side; use PNG or TIFF")
    buffer = io.BytesIO()
    Image.fromarray(samples).save(
        buffer,
        "JPEG",
        quality=quality,
        subsampling="4:4:4" if quality >= 90 or samples.ndim == 2 else "4:2:0",
        exif=_segments.exif_body(metadata.exif) if metadata.exif else b"",
        icc_profile=metadata.icc_profile,
        dpi=metadata.dpi if metadata.dpi and max(metadata.dpi) < 2**16 - 1 else (0, 0),
        extra=b"".join(_segments.text_segments(metadata)),
    )
    return buffer.getvalue()


def _suits_pillow(frame: _segments.Frame) -> bool:
    return frame.bits == 8 and frame.marker != _LOSSLESS and frame.channels != 2


def _samples(frame: _segments.Frame, data: bytes) -> np.ndarray:
    if not _suits_pillow(frame):
        return imagecodecs.jpeg8_decode(data)
    image = JpegImagePlugin.JpegImageFile(io.BytesIO(data))
    # Unlike `image.load()`, this does not heed the process's `LOAD_TRUNCATED_IMAGES`.
    return np.asarray(Image.frombytes(image.mode, image.size, data, "jpeg", image.tile[0][3]))


def _check_supported(frame: _segments.Frame) -> None:
    if frame.marker in _UNSUPPORTED:
        raise unsupported(_UNSUPPORTED[frame.marker])
    if frame.width and not frame.height:
        raise Refusal("its height follows its pixels (a DNL marker), which is not supported")
    if frame.channels not in ((1, 3, 4) if frame.bits == 8 else (1, 3)):
        raise unsupported(f"{frame.bits}-bit, {frame.channels}-channel JPEG")
    if max(frame.width, frame.height) > _MAX_SIDE:
        raise Refusal(f"a JPEG of more than {_MAX_SIDE} pixels a side is not supported")
