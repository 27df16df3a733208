"""When and how a photo was taken, as its EXIF says."""

import math
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from PIL.ExifTags import Base

from lowlight_torch.io import _exif, _ifd
from lowlight_torch.io._read import mapped, read_picture

_CAMERA = (Base.Make, Base.Model, Base.BodySerialNumber)
_EXIF_BYTES = 1 << 18


class Capture(NamedTuple):
    """What is unknown is None, but an unknown `shutter` is zero.

    Attributes:
        time: In seconds, on the camera's clock.
        shutter: The exposure time, in seconds.
        stops: The exposure that shutter, aperture and ISO give, from an arbitrary zero.
        bias: The exposure compensation, in stops.
        camera: Equal for photos from one camera.
    """

    time: float
    shutter: float
    stops: float | None
    bias: float | None
    camera: tuple[str, ...]


def read_capture(path: str, max_pixels: int) -> Capture | None:
    """None if the photo states no time. It is decoded only if its header does not tell."""
    # EXIF begins as a TIFF file does, in every format. What is wrong, reading the file will say.
    with suppress(OSError, ValueError), mapped(path) as data:
        start = header.start() if (header := _exif.HEADER.search(data)) else len(data)
        if capture := capture_in(data[start : start + _EXIF_BYTES] if start else data):
            return capture
    exif = read_picture(path, max_pixels, white_level=65535).metadata.exif
    return capture_in(exif) if exif else None


def capture_in(exif: bytes) -> Capture | None:
    top, order = _ifd.parse(exif), _ifd.byte_order(exif)
    fields = top.fields | top.children.get(_ifd.EXIF_IFD, top).fields

    def text(tag: int) -> str:
        return fields[tag].value.decode("latin-1").strip("\0 ") if tag in fields else ""

    def number(tag: int) -> float:
        return _ifd.number(fields.get(tag), order)

    time = _seconds(text(Base.DateTimeOriginal), text(Base.SubsecTimeOriginal))
    if time is None:
        time = _seconds(text(Base.DateTimeDigitized), text(Base.SubsecTimeDigitized))
    if time is None:
        return None
    shutter, aperture, iso = map(number, (Base.ExposureTime, Base.FNumber, Base.ISOSpeedRatings))
    stops = _log2(shutter) + _log2(iso) - 2 * _log2(aperture) if shutter > 0 else None
    bias = number(Base.ExposureBiasValue) if Base.ExposureBiasValue in fields else None
    return Capture(time, max(shutter, 0), stops, bias, tuple(map(text, _CAMERA)))


def _seconds(date: str, decimals: str) -> float | None:
    try:
        moment = datetime.strptime(date[:19].replace("-", ":"), "%Y:%m:%d %H:%M:%S")
    except ValueError:  # a camera whose clock was never set writes zeros or blanks
        return None
    fraction = float(f"0.{decimals}") if decimals.isdecimal() else 0
    return moment.replace(tzinfo=UTC).timestamp() + fraction


def _log2(value: float) -> float:
    """Zero for what is not stated, as the aperture of a manual lens."""
    return math.log2(value) if value > 0 else 0
