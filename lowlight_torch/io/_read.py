"""From a file to a picture, whatever the format."""

import os
import re
from dataclasses import replace
from typing import NamedTuple

from numpy import ndarray

from lowlight_torch.io import _exif, _ifd, _xmp
from lowlight_torch.io._colour import ADOBE_GAMMA, ADOBE_RGB, fitting_profile, profile_of_gamma
from lowlight_torch.io._formats import FORMATS, HEAD_BYTES, Format, format_of_content
from lowlight_torch.io._levels import to_full_range
from lowlight_torch.io._orientation import TRANSPOSING, stated_orientation, turned
from lowlight_torch.io._types import Decoded, ImageFileError, Metadata, Refusal

_PLAIN_WORDS = re.compile(r"[ -~]{1,200}")
_MISSING_FEATURE = re.compile(
    r"unsupported(?! operand)|not (yet )?(supported|implemented)|requires", re.I
)


class Picture(NamedTuple):
    """A `(C, H, W)` image; `notes` tell the user what of its file was left out.

    `states_depth` is false if nothing but the width of its samples tells which value is white.
    `turn` is the orientation by which its stored pixels have been turned.
    """

    pixels: ndarray
    metadata: Metadata
    format: Format
    notes: tuple[str, ...]
    states_depth: bool
    turn: int


def read_picture(
    path: str | os.PathLike[str],
    max_pixels: int,
    *,
    white_level: float | None = None,
    keep_orientation: bool = False,
) -> Picture:
    """Read a file. All that can be wrong with it is an `OSError`."""
    try:
        with open(path, "rb", buffering=0) as file:
            format = _identify(file.read(HEAD_BYTES), path)
            file.seek(0)
            decoded = _decode(file.readall(), format, max_pixels)
        return _picture(decoded, format, white_level, keep_orientation)
    except Refusal as refusal:
        raise ImageFileError(None, str(refusal), os.fspath(path)) from refusal.__cause__


def _identify(head: bytes, path: str | os.PathLike[str]) -> Format:
    if not head:
        raise Refusal("the file is empty")
    format = format_of_content(head, path)
    if format is None:
        raise Refusal(f"its content is none of {', '.join(FORMATS).upper()}")
    return format


def _decode(data: bytes, format: Format, max_pixels: int) -> Decoded:
    try:
        return format.codec().decode(data, max_pixels)
    except (Refusal, MemoryError):
        raise
    except Exception as error:  # on damaged data, decoders raise errors of every class
        # Their messages may quote the file, or memory that was never set.
        words = str(error).strip()
        is_plain = _PLAIN_WORDS.fullmatch(words) and "\\x" not in words
        detail = f" ({words})" if is_plain and not isinstance(error, UnicodeError) else ""
        name = format.name.upper()
        if isinstance(error, NotImplementedError) or _MISSING_FEATURE.search(words):
            raise Refusal(f"this kind of {name} is not supported{detail}") from error
        raise Refusal(f"damaged or unreadable {name}{detail}") from error


def _picture(
    decoded: Decoded, format: Format, white_level: float | None, keep_orientation: bool
) -> Picture:
    samples, notes = to_full_range(decoded, white_level)
    metadata = replace(decoded.metadata, exif=_exif.parsable(decoded.metadata.exif))
    exif, xmp, profile = metadata.exif, _xmp.without_attachments(metadata.xmp), metadata.icc_profile
    dpi = metadata.dpi or (
        _exif.resolution(_ifd.parse(exif), _ifd.byte_order(exif)) if exif else None
    )
    if not profile and format.name == "jpeg" and exif and _exif.says_adobe_rgb(exif):
        profile = profile_of_gamma(ADOBE_GAMMA, ADOBE_RGB, is_grey=False)

    orientation = decoded.orientation or stated_orientation(metadata)
    turn = 1 if keep_orientation else orientation
    if not keep_orientation:
        dpi = dpi[::-1] if dpi and orientation in TRANSPOSING else dpi
        samples, orientation = turned(samples, orientation), 1
    height, width, channels = samples.shape
    exif = exif and _exif.for_result(exif, width, height)
    if not keep_orientation or decoded.orientation:
        exif = _exif.parsable(_exif.with_orientation(exif, orientation))
        xmp = _xmp.with_orientation(xmp, orientation)
    if any(metadata._native.values()):
        exif = exif or _exif.EMPTY  # free text goes with EXIF, so that dropping that drops it too

    planes, has_alpha = samples.transpose(2, 0, 1), channels in (2, 4)
    metadata = replace(
        metadata,
        alpha=planes[-1].copy() if has_alpha else None,
        exif=exif,
        xmp=xmp,
        icc_profile=fitting_profile(profile, channels),
        dpi=dpi if dpi and all(1e-3 < each < 1e7 for each in dpi) else None,
    )
    states_depth = bool(decoded.stated_white) or decoded.scaled_from not in (None, 65535)
    pixels = planes[: channels - has_alpha].copy()
    return Picture(pixels, metadata, format, (*decoded.notes, *notes), states_depth, turn)
