"""When and how a photo was taken, as its EXIF says."""

import math
import mmap
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple, cast

from PIL import Image
from PIL.ExifTags import Base

from lowlight_torch.io import _exif, _ifd
from lowlight_torch.io._formats import HEAD_BYTES, format_of_content
from lowlight_torch.io._read import read_picture

_CAMERA = (Base.Make, Base.Model, Base.BodySerialNumber)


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
    with suppress(Exception):  # whatever is wrong with the file, reading it whole will say
        if capture := _from_header(path):
            return capture
    exif = read_picture(path, max_pixels).metadata.exif
    return _from_exif(exif) if exif else None


def _from_header(path: str) -> Capture | None:
    with open(path, "rb") as file:
        format = format_of_content(file.read(HEAD_BYTES), path)
        if format is None or not format.holds_metadata:
            return None
        if format.name == "tiff":  # it is laid out as an EXIF block is
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                return _from_exif(cast(bytes, mapped))
    if format.name == "heic":
        import pillow_heif

        block = pillow_heif.open_heif(path).info.get("exif")
    else:
        with Image.open(path, formats=[format.name.upper()]) as image:
            block = image.info.get("exif")
    exif = _exif.parsable(block)
    return _from_exif(exif) if exif else None


def _from_exif(exif: bytes) -> Capture | None:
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
