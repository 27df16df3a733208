"""From a file to a picture, whatever the format."""

import mmap
import os
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lowlight_torch.io import _exif, _xmp
from lowlight_torch.io._colour import ADOBE_GAMMA, ADOBE_RGB, fitting_profile, profile_of_gamma
from lowlight_torch.io._formats import FORMATS, HEAD_BYTES, Format, format_of_content
from lowlight_torch.io._levels import to_full_range
from lowlight_torch.io._orientation import TRANSPOSING, stated_orientation, turned
from lowlight_torch.io._types import Decoded, ImageFileError, Metadata, Refusal, among

_PLAIN_WORDS = re.compile(r"[ -~]{1,200}")
_MISSING_FEATURE = re.compile(
    r"unsupported(?! operand)|not (yet )?(supported|implemented)|requires", re.I
)


class Picture(NamedTuple):
    """A `(C, H, W)` image, in any layout, with the type that its file has.

    `turn` is the orientation by which its stored pixels have been turned. The rest is as decoded.
    """

    pixels: np.ndarray
    metadata: Metadata
    format: Format
    dtype: np.dtype
    turn: int
    notes: tuple[str, ...]
    left_out: tuple[str, ...]
    states_depth: bool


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


def mapped(path: str) -> Any:
    """A file's bytes, which are read only where they are used, for a `with` block."""
    with open(path, "rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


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
    dpi = metadata.dpi or (_exif.resolution(exif) if exif else None)
    if not profile and format.name == "jpeg" and exif and _exif.says_adobe_rgb(exif):
        profile = profile_of_gamma(ADOBE_GAMMA, ADOBE_RGB, is_grey=False)

    orientation = decoded.orientation or stated_orientation(metadata)
    turn = 1 if keep_orientation else orientation
    if not keep_orientation:
        dpi = dpi[::-1] if dpi and orientation in TRANSPOSING else dpi
        samples, orientation = turned(samples, orientation), 1
    height, width, channels = samples.shape
    exif = exif and _exif.cleaned(exif, (width, height), is_upright=not keep_orientation)
    if keep_orientation and decoded.orientation:
        exif = _exif.with_orientation(_exif.parsable(exif), orientation)
    if not keep_orientation or decoded.orientation:
        xmp = _xmp.with_orientation(xmp, orientation)
    if any(metadata._native.values()):
        exif = exif or _exif.EMPTY  # free text goes with EXIF, so that dropping that drops it too

    embedded = among({"its depth map or sound": _xmp.EMBEDDED.search(metadata.xmp or b"")})
    planes, has_alpha = samples.transpose(2, 0, 1), channels in (2, 4)
    metadata = replace(
        metadata,
        alpha=planes[-1].copy() if has_alpha else None,
        exif=exif,
        xmp=xmp,
        icc_profile=fitting_profile(profile, channels),
        dpi=dpi if dpi and all(1e-3 < each < 1e7 for each in dpi) else None,
    )
    pixels, said = planes[: channels - has_alpha], (*decoded.notes, *notes)
    lost = decoded.left_out + embedded
    return Picture(pixels, metadata, format, pixels.dtype, turn, said, lost, decoded.states_depth)
