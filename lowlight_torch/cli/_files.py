"""Reading and writing pictures as the command does: fit for the methods, saying what was lost."""

from argparse import Namespace
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowlight_torch.cli._plan import make_parent
from lowlight_torch.cli._report import note
from lowlight_torch.io._formats import Format
from lowlight_torch.io._levels import suspected_depth
from lowlight_torch.io._orientation import stated_orientation
from lowlight_torch.io._read import Picture, read_picture
from lowlight_torch.io._samples import convert
from lowlight_torch.io._tone import tone_curve
from lowlight_torch.io._types import Metadata
from lowlight_torch.io._write import stripped, write_picture


class Photo(NamedTuple):
    """`pixels` are on the sRGB curve, as floats if the file has another. `dtype` is the file's."""

    pixels: np.ndarray
    metadata: Metadata
    format: Format
    dtype: np.dtype
    turn: int


def load(path: str, arguments: Namespace) -> Photo:
    """Read a photo for the methods, as the command's options say."""
    picture = read(path, arguments.max_pixels, arguments.white_level, arguments.keep_orientation)
    pixels = picture.pixels
    if not (picture.states_depth or arguments.white_level) and (bits := suspected_depth(pixels)):
        note(
            path,
            f"its 16-bit values reach only {pixels.max()}, and it is taken for a dark photo; "
            f"if it has {bits} bits, pass --white-level {2**bits - 1}",
        )
    if curve := tone_curve(picture.metadata.icc_profile):
        pixels = curve.to_srgb(pixels)
    return Photo(pixels, picture.metadata, picture.format, picture.pixels.dtype, picture.turn)


def save(
    path: str, result: np.ndarray, sources: Sequence[Photo], format: Format, arguments: Namespace
) -> None:
    """Write a result with the tone curve and metadata of its first source, and the deepest type."""
    metadata, dtype = sources[0].metadata, np.result_type(*(source.dtype for source in sources))
    curve = tone_curve(metadata.icc_profile)
    pixels = curve.from_srgb(result, dtype) if curve else convert(result, dtype)
    if arguments.strip_metadata:
        metadata = stripped(metadata)
    write(path, pixels, metadata, format, quality=arguments.quality, overwrite=arguments.overwrite)
    if not format.holds_metadata and stated_orientation(metadata) != 1:
        note(path, f"its pixels are unturned, and {format.name.upper()} has no orientation tag")


def read(
    path: str, max_pixels: int, white_level: int | None = None, keep_orientation: bool = False
) -> Picture:
    picture = read_picture(
        path, max_pixels, white_level=white_level, keep_orientation=keep_orientation
    )
    for remark in picture.notes:
        note(path, remark)
    return picture


def write(
    path: str,
    pixels: np.ndarray,
    metadata: Metadata,
    format: Format,
    *,
    quality: int | None,
    overwrite: bool,
) -> None:
    make_parent(path)
    write_picture(path, pixels, metadata, format, quality=quality, overwrite=overwrite)


def describe_shape(pixels: np.ndarray) -> str:
    channels, height, width = pixels.shape
    return f"{width}x{height} {'grey' if channels == 1 else 'colour'}"
