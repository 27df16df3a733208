"""From a file to an upright picture, whatever the format."""

import os
from dataclasses import replace

import numpy as np

from lowlight_torch.io import _exif
from lowlight_torch.io._colour import fitting_profile
from lowlight_torch.io._formats import FORMATS, HEAD_BYTES, Format, format_of_content
from lowlight_torch.io._types import Decoded, ImageFileError, Picture, Refusal

# For each EXIF orientation: whether to transpose, then the step down the rows and along them.
_TURNS = {
    1: (False, 1, 1),
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def read_picture(path: str | os.PathLike[str], max_pixels: int) -> Picture:
    """Read a file. All that can be wrong with it is an `OSError`."""
    with open(path, "rb") as file:
        head = file.read(HEAD_BYTES)
        file.seek(0)
        try:
            format = _identify(head)
            try:
                return _upright(format.codec().decode(file, max_pixels), format)
            except (Refusal, MemoryError):
                raise
            except Exception as error:  # on damaged data, decoders raise errors of every class
                detail = str(error) or type(error).__name__
                raise Refusal(f"damaged or unreadable {format.name.upper()} ({detail})") from error
        except Refusal as refusal:
            raise ImageFileError(None, str(refusal), os.fspath(path)) from refusal.__cause__


def _identify(head: bytes) -> Format:
    if not head:
        raise Refusal("the file is empty")
    format = format_of_content(head)
    if format is None:
        raise Refusal(f"its content is none of {', '.join(FORMATS).upper()}")
    return format


def _upright(decoded: Decoded, format: Format) -> Picture:
    samples, metadata = np.atleast_3d(decoded.samples), decoded.metadata
    exif = _exif.parsable(metadata.exif)
    transpose, down, along = _TURNS[_exif.orientation(exif, metadata.xmp)]
    planes = samples.transpose((2, 1, 0) if transpose else (2, 0, 1))[:, ::down, ::along]
    channels, height, width = planes.shape
    has_alpha = channels in (2, 4)
    metadata = replace(
        metadata,
        alpha=planes[-1].copy() if has_alpha else None,
        exif=_exif.upright_exif(exif, width, height),
        xmp=_exif.upright_xmp(metadata.xmp),
        icc_profile=fitting_profile(metadata.icc_profile, channels),
        dpi=metadata.dpi[::-1] if metadata.dpi and transpose else metadata.dpi,
    )
    return Picture(planes[: channels - has_alpha].copy(), metadata, format, decoded.notes)
