"""The table of file formats, and telling them apart by their first bytes."""

import os
import re
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from lowlight_torch.io._types import Refusal

HEAD_BYTES = 64


class Format(NamedTuple):
    """A format we read and write. `channels` and `dtypes` (deepest last) are what we can write."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    channels: tuple[int, ...]
    dtypes: tuple[str, ...]

    def codec(self) -> ModuleType:
        """The module with this format's `decode` and `encode`."""
        return import_module(f"lowlight_torch.io._codecs.{self.name}")


# AVIF comes before HEIC: both may carry the generic brand `mif1`.
FORMATS = {
    format.name: format
    for format in (
        Format(
            "jpeg", (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"), rb"\xff\xd8\xff", (1, 3), ("uint8",)
        ),
        Format("png", (".png",), rb"\x89PNG\r\n\x1a\n", (1, 2, 3, 4), ("uint8", "uint16")),
        Format(
            "tiff",
            (".tif", ".tiff"),
            rb"II[*+]\0|MM\0[*+]",
            (1, 2, 3, 4),
            ("uint8", "uint16", "float16", "float32", "float64"),
        ),
        Format("webp", (".webp",), rb"RIFF....WEBP", (3, 4), ("uint8",)),
        Format(
            "bmp", (".bmp",), rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", (1, 3, 4), ("uint8",)
        ),
        Format("avif", (".avif",), rb"....ftyp(m[is]f1(....)+)?avi[fs]", (1, 3, 4), ("uint8",)),
        Format(
            "heic",
            (".heic", ".heif", ".hif"),
            rb"....ftyp(he[iv][cxms]|m[is]f1)",
            (1, 3, 4),
            ("uint8", "uint16"),
        ),
    )
}
USUAL_SUFFIXES = ", ".join(format.suffixes[0] for format in FORMATS.values())

# Pictures we cannot read. Knowing them keeps them from being passed over like sidecar files.
_UNSUPPORTED = {
    "camera raw": rb"II\*\0....CR\x02|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]\x08\0|MMOR\0|IIU\0",
    "GIF": rb"GIF8[79]a",
    "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "JPEG 2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "Photoshop": rb"8BPS\0",
    "OpenEXR": rb"v/1\x01",
    "Radiance HDR": rb"#\?(RADIANCE|RGBE)",
    "Netpbm": rb"P[1-6]\s+(#|\d+\s+\d)",
}


def format_of_content(head: bytes) -> Format | None:
    """The format that begins with these bytes, or None for what is no image at all."""
    for name, signature in _UNSUPPORTED.items():
        if re.match(signature, head, re.DOTALL):
            raise unsupported(name)
    return next((f for f in FORMATS.values() if re.match(f.signature, head, re.DOTALL)), None)


def format_of_name(path: str | os.PathLike[str]) -> Format | None:
    """The format that a file name's suffix stands for."""
    suffix = os.path.splitext(path)[1].lower()
    return next((f for f in FORMATS.values() if suffix in f.suffixes), None)


def unsupported(kind: str) -> Refusal:
    return Refusal(f"{kind} files are not supported; export it as TIFF or PNG first")
