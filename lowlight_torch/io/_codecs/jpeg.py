"""JPEG, and the multi-picture JPEG (MPO) of cameras.

Pixels go through imagecodecs, since Pillow holds the GIL while it codes them in memory.
"""

import imagecodecs
import numpy as np

from lowlight_torch.io._codecs import _segments
from lowlight_torch.io._colour import cmyk_to_rgb
from lowlight_torch.io._samples import convert
from lowlight_torch.io._types import Decoded, Metadata, Refusal, among, check_size, unsupported

_MAX_SIDE = 65500
_HUFFMAN, _SEQUENTIAL, _LOWEST_BIT = range(0xC0, 0xC4), (0xC0, 0xC1), b"\x10"
_UNSUPPORTED = {0xF7: "JPEG-LS", 0xCB: "arithmetic lossless JPEG"}
_UNSUPPORTED |= dict.fromkeys((0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF), "hierarchical JPEG")
# Varied bytes for a decoder that wants more, whichever restart marker it may be waiting for.
_FILLER = b"".join(bytes(range(255)) + bytes([0xFF, restart]) for restart in range(0xD0, 0xD8))
_LUMA = {1: (1,), 3: (0.299, 0.587, 0.114)}


def decode(data: bytes, max_pixels: int) -> Decoded:
    parted = _segments.part(data)
    frame = parted.frame
    _check_supported(frame)
    check_size(frame.width, frame.height, max_pixels)
    metadata, white = _segments.metadata_of(parted.described), 2**frame.bits - 1
    samples = decode_whole(parted)
    samples = convert(samples, samples.dtype, white=white)
    if frame.channels == 4:
        samples = cmyk_to_rgb(~samples, metadata.icc_profile)  # inks are stored inverted
    views, left_out = _segments.beyond(parted, data)
    left_out += among({f"its {frame.bits} bits": frame.bits > 8, "its inks": frame.channels == 4})
    notes = (f"only the first of its {views} views is read",) if views > 1 else ()
    return Decoded(samples, metadata, notes, left_out, scaled_from=white)


def decode_whole(parted: _segments.Parted) -> np.ndarray:
    """The samples, or an error: where the data stops early, libjpeg paints on in grey."""
    frame, samples = parted.frame, imagecodecs.jpeg8_decode(parted.coded)
    if frame.marker in _SEQUENTIAL and parted.scans == 1:  # this needs no end marker
        luma = _LUMA.get(frame.channels) if frame.bits == 8 else None
        is_whole = parted.end and luma and abs(np.dot(luma, samples[-1, -1].ravel()) - 128) > 1
    elif not parted.end:
        raise ValueError("its image data stops early")
    else:  # the usual progression ends by adding the lowest bit, which is not worth a second pass
        is_whole = parted.last_bits == _LOWEST_BIT
    # Bytes after a whole scan are ignored, unless its coding is arithmetic.
    if not is_whole and frame.marker in _HUFFMAN:
        filled = parted.coded.removesuffix(_segments.END) + _FILLER + _segments.END
        if not np.array_equal(samples, imagecodecs.jpeg8_decode(filled)):
            raise ValueError("its image data stops early")
    return samples


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    if max(samples.shape[:2]) > _MAX_SIDE:
        raise Refusal(f"a JPEG is at most {_MAX_SIDE} pixels a side; use PNG or TIFF")
    subsampling = "444" if quality >= 90 or samples.ndim == 2 else "420"
    data = memoryview(imagecodecs.jpeg8_encode(samples, quality, subsampling=subsampling))
    return b"".join([_segments.START, *_segments.describing(metadata), data[_segments.JFIF_END :]])


def _check_supported(frame: _segments.Frame) -> None:
    if frame.marker in _UNSUPPORTED:
        raise unsupported(_UNSUPPORTED[frame.marker])
    if frame.width and not frame.height:
        raise Refusal("its height follows its pixels (a DNL marker), which is not supported")
    if frame.channels not in ((1, 3, 4) if frame.bits == 8 else (1, 3)):
        raise unsupported(f"{frame.bits}-bit, {frame.channels}-channel JPEG")
    if max(frame.width, frame.height) > _MAX_SIDE:
        raise Refusal(f"a JPEG of more than {_MAX_SIDE} pixels a side is not supported")
