"""PNG. Pixels go through imagecodecs, since Pillow cuts 16-bit colour to 8 bits."""

import struct

import imagecodecs
import numpy as np

from lowlight_torch.io._codecs import _chunks
from lowlight_torch.io._codecs._chunks import HEADER_BYTES
from lowlight_torch.io._samples import collapse_grey, convert, full_scale
from lowlight_torch.io._types import (
    Decoded,
    Metadata,
    Refusal,
    check_single,
    check_size,
    unsupported,
)

_PALETTE, _RUN_LENGTHS, _PAETH = 3, imagecodecs.PNG.STRATEGY.RLE, imagecodecs.PNG.FILTER.PAETH
_MAX_SIDE = 1_000_000  # libpng's
# When imagecodecs fails within the pixels it releases `None` once too often, and Python 3.11 aborts
# after some thousand such files. We give it one reference back each time.
_SPARE_REFERENCES: list[None] = []


def decode(data: bytes, max_pixels: int) -> Decoded:
    if data[12:16] == b"CgBI":
        raise unsupported("Apple's CgBI PNG")
    if data[12:16] != b"IHDR" or len(data) < HEADER_BYTES:
        raise ValueError("its IHDR chunk is missing")
    width, height, _, colour_type = struct.unpack_from(">IIBB", data, 16)
    check_size(width, height, max_pixels)
    if max(width, height) > _MAX_SIDE:
        raise Refusal(f"a PNG of more than {_MAX_SIDE} pixels a side is not supported")
    parted = _chunks.part(data)
    check_single(int.from_bytes(parted.single.get(b"acTL", b"")[:4]), "frames")
    try:
        samples = np.atleast_3d(imagecodecs.png_decode(parted.coded))
    except (imagecodecs.PngError, UnicodeError):  # the message may be read from freed memory
        _SPARE_REFERENCES.append(None)
        raise ValueError("its image data does not fit its header, or is corrupt") from None
    if colour_type == _PALETTE and b"iCCP" not in parted.single:
        samples = collapse_grey(samples)
    colours = samples[..., : 1 if samples.shape[2] < 3 else 3]
    metadata = _chunks.metadata_of(parted, is_grey=colours.shape[2] == 1)
    if parted.single.get(b"cICP", b"")[3:] == b"\0":
        _widen_video_range(colours)
    bits = max(parted.single.get(b"sBIT", b"")[: colours.shape[2]], default=0)
    white = _stated_white(colours, bits)
    return Decoded(samples, metadata, left_out=parted.left_out, stated_white=white)


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    # On photos this is three times as fast as a search for matches, and mostly smaller.
    data = memoryview(imagecodecs.png_encode(samples, 1, strategy=_RUN_LENGTHS, filter=_PAETH))
    return b"".join([data[:HEADER_BYTES], *_chunks.side_chunks(metadata), data[HEADER_BYTES:]])


def _widen_video_range(colours: np.ndarray) -> None:
    step = (full_scale(colours.dtype) + 1) // 256
    colours[...] = convert(colours.clip(16 * step) - 16 * step, colours.dtype, white=219 * step)


def _stated_white(colours: np.ndarray, bits: int) -> int | None:
    """The white that `sBIT` states.

    PNG asks for such samples to be widened to 16 bits, and cameras often leave them as they were.
    Widened ones, however dark, show it: their low bits are zero or repeat the high ones.
    """
    if colours.dtype != np.uint16 or not 0 < bits < 16:
        return None
    white, shift = 2**bits - 1, 16 - bits
    if colours.max() > white:
        return 65535
    levels = np.unique(colours).astype(np.int64)
    most_low_bits = np.ceil((levels >> shift) * (2**shift - 1) / white)
    return 65535 if (levels % 2**shift <= most_low_bits).all() else white
