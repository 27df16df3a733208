"""The table of file formats, and telling them apart by their first bytes."""

import os
import re
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import PIL

from lowlight_torch.io import _raw
from lowlight_torch.io._types import check_version, unsupported

HEAD_BYTES = 64
_BYTES, _WORDS = ("uint8",), ("uint8", "uint16")


class Format(NamedTuple):
    """A format we read and write. `channels` and `dtypes` (deepest last) are what we can write.

    `quality` is the default of a lossy format. Each encoder has a scale of its own.
    """

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    channels: tuple[int, ...]
    dtypes: tuple[str, ...]
    quality: int = 100
    holds_metadata: bool = True
    module: str | None = None

    def codec(self) -> ModuleType:
        """The module with this format's `decode` and `encode`."""
        if self.name == "avif":
            check_version("AVIF", PIL, "11.3.0")
        return import_module(f"lowlight_torch.io._codecs.{self.module or self.name}")


def _netpbm(name: str, signature: bytes, channels: tuple[int, ...]) -> Format:
    return Format(
        name, (f".{name}",), signature, channels, _WORDS, holds_metadata=False, module="netpbm"
    )


_NETPBM_SIZE = rb"(\s*#|\s+\d+(\s*#|\s+\d))"

# AVIF comes before HEIC: both may carry the generic brand `mif1`.
FORMATS = {
    format.name: format
    for format in (
        Format(
            "jpeg", (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"), rb"\xff\xd8\xff", (1, 3), _BYTES, 95
        ),
        Format("png", (".png",), rb"\x89PNG\r\n\x1a\n", (1, 2, 3, 4), _WORDS),
        Format(
            "tiff",
            (".tif", ".tiff"),
            rb"II[*+]\0|MM\0[*+]",
            (1, 2, 3, 4),
            (*_WORDS, "float16", "float32", "float64"),
        ),
        Format("webp", (".webp",), rb"RIFF....WEBP", (3, 4), _BYTES, 90),
        Format(
            "bmp",
            (".bmp",),
            rb"BM.{12}[\x0c\x10\x28\x34\x38\x40\x6c\x7c]\0\0\0",
            (1, 3, 4),
            _BYTES,
            holds_metadata=False,
        ),
        Format(
            "avif",
            (".avif",),
            rb"....ftyp((m[is]f[12]|miaf|MA1[AB])(....)+)?avi[fs]",
            (1, 3, 4),
            _WORDS,
            80,
        ),
        Format(
            "heic",
            (".heic", ".heif", ".hif"),
            rb"....ftyp(he[iv][cxms]|m[is]f[12]|avci|vvic|j2ki|jpeg)",
            (1, 3, 4),
            _WORDS,
            70,
        ),
        _netpbm("pgm", rb"P[25]" + _NETPBM_SIZE, (1,)),
        _netpbm("ppm", rb"P[36]" + _NETPBM_SIZE, (3,)),
        _netpbm("pnm", rb"P[14]" + _NETPBM_SIZE + rb"|P7\n(#|[A-Z]{5})", (1, 2, 3, 4)),
    )
}
USUAL_SUFFIXES = ", ".join(format.suffixes[0] for format in FORMATS.values())

# Pictures we cannot read. Knowing them keeps them from being passed over like sidecar files.
_UNSUPPORTED = {
    "camera raw": _raw.SIGNATURE,
    "GIF": rb"GIF8[79]a",
    "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "JPEG 2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "JPEG XR": rb"II\xbc[\0\1]",
    "Photoshop": rb"8BPS\0",
    "GIMP": rb"gimp xcf ",
    "OpenEXR": rb"v/1\x01",
    "Radiance HDR": rb"#\?(RADIANCE|RGBE)",
    "PFM": rb"P[Ff]\s+\d+\s+\d",
    "FITS": rb"SIMPLE  = ",
    "QOI": rb"qoif\0",
}


def format_of_content(head: bytes, path: str | os.PathLike[str] = "") -> Format | None:
    """The format that begins with these bytes, or None for what is no image at all."""
    for name, signature in _UNSUPPORTED.items():
        if re.match(signature, head, re.DOTALL):
            raise unsupported(name)
    format = next((f for f in FORMATS.values() if re.match(f.signature, head, re.DOTALL)), None)
    # Most raw formats begin as any TIFF does, and some have no signature at all.
    if _raw.is_named_raw(path) and (format is None or format.name == "tiff"):
        raise unsupported("camera raw")
    return format


def format_of_name(path: str | os.PathLike[str]) -> Format | None:
    """The format that a file name's suffix stands for."""
    suffix = os.path.splitext(path)[1].lower()
    return next((f for f in FORMATS.values() if suffix in f.suffixes), None)
