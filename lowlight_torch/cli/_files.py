"""Reading and writing pictures as the command does: it says what was left out."""

import numpy as np

from lowlight_torch.cli._plan import make_parent
from lowlight_torch.cli._report import note
from lowlight_torch.io._formats import Format
from lowlight_torch.io._read import read_picture
from lowlight_torch.io._types import Metadata, Picture
from lowlight_torch.io._write import write_picture


def read(path: str, max_pixels: int) -> Picture:
    picture = read_picture(path, max_pixels)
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
