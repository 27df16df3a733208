"""What passes between the codecs, the reader, the writer and their callers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import numpy as np

from lowlight_torch.io._text import one_line

MAX_PIXELS = 250_000_000
APPENDED = "what follows its picture, such as a motion clip or a gain map"
RECORD_MARK = b"lowlight 1 "  # begins what the command says of itself in a result
_PADDED_PIXELS = 4096 * 4096


class ImageFileError(OSError):
    """A file is damaged, is no image, or cannot be read or written faithfully.

    >>> from pathlib import Path
    >>> from lowlight_torch.io import ImageFileError, read_image
    >>> Path("empty.jpg").touch()
    >>> try:
    ...     read_image("empty.jpg")
    ... except ImageFileError as error:
    ...     print(error)
    empty.jpg: the file is empty
    """

    def __str__(self) -> str:
        return one_line(f"{self.filename}: {self.strerror}" if self.filename else super().__str__())


class Refusal(Exception):
    """The cause of an `ImageFileError`, raised where the file's name is not known."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Metadata:
    """All that a file holds besides its colours: `read_image` gives it, `write_image` takes it.

    Args:
        alpha: The opacity, not premultiplied, as an `(H, W)` NumPy array of the image's dtype.
        exif: The EXIF block from its TIFF header on, with the orientation of the pixels as read.
            Comments, IPTC and PNG text go with it: they are written only if it is not None.
        icc_profile: The ICC colour profile, or one made from another colour description.
        xmp: The XMP packet.
        dpi: Pixels per inch, across and down.

    >>> import torch
    >>> from lowlight_torch.io import Metadata, read_image, write_image
    >>> write_image("print.tif", torch.rand(3, 4, 6), metadata=Metadata(dpi=(300, 300)))
    >>> read_image("print.tif", return_metadata=True)[1].dpi
    (300.0, 300.0)
    """

    alpha: np.ndarray | None = None
    exif: bytes | None = None
    icc_profile: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    # Free text: a "comment", Photoshop's "resources", and the other text chunks of a "png".
    _native: dict[str, bytes] = field(default_factory=dict)
    # A PNG's own colour chunks, after the profile that they are true of.
    _png_colour: tuple[bytes | None, bytes] = (None, b"")
    # The source used the lossless mode of a format that is otherwise lossy.
    _lossless: bool = False
    # The source's stored value of white, for a format that has several depths above 8 bits.
    _white: int = 0

    def __repr__(self) -> str:
        held = [name for name, value in vars(self).items() if name[0] != "_" and value is not None]
        return f"<Metadata: {', '.join(held) or 'empty'}>"


class Decoded(NamedTuple):
    """A codec's result.

    Attributes:
        samples: `(H, W)` or `(H, W, 1..4)`, alpha last, not yet upright.
        notes: what the user is told.
        left_out: all that the file holds and no result will, but for previews.
        orientation: the container's, where that overrules EXIF and XMP.
        scaled_from: the stored value of white, if the codec has scaled it to the top of the type.
        stated_white: the value of white, if the file states it beside samples not yet scaled.
    """

    samples: np.ndarray
    metadata: Metadata
    notes: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    orientation: int | None = None
    scaled_from: int | None = None
    stated_white: int | None = None

    @property
    def states_depth(self) -> bool:
        """False if nothing but the width of its samples tells which value is white."""
        return bool(self.stated_white) or self.scaled_from not in (None, 65535)


def among(parts: Mapping[str, object]) -> tuple[str, ...]:
    """The names of the parts that are there."""
    return tuple(name for name, is_there in parts.items() if is_there)


def unsupported(kind: str) -> Refusal:
    return Refusal(f"{kind} files are not supported; export it as TIFF or PNG first")


def check_version(kind: str, library: ModuleType, needed: str) -> None:
    """Refuse the one kind of file that an old library cannot handle, or would misread."""
    if np.lib.NumpyVersion(found := library.__version__) < needed:
        name = library.__name__.replace("PIL", "Pillow").replace("_", "-")
        raise Refusal(f"{kind} needs {name} {needed} or newer, and {found} is installed")


def check_size(width: int, height: int, max_pixels: int) -> None:
    """Refuse an image from the size in its header, before memory is spent on it."""
    if width * height > max_pixels:
        raise Refusal(
            f"{width}x{height} is {width * height / 1e6:g} megapixels, above the limit of "
            f"{max_pixels / 1e6:g}; raise it with max_pixels (--max-pixels)"
        )
    if min(width, height) < 1:
        raise Refusal("the image has no pixels")


def check_padded_size(width: int, height: int, max_pixels: int) -> None:
    """As `check_size`, for a tile or a coded frame, which may outgrow a small image."""
    if width * height > _PADDED_PIXELS:
        check_size(width, height, max_pixels)


def check_single(count: int, parts: str) -> None:
    """Refuse a file of several pages or frames, since a result would keep only one."""
    if count > 1:
        raise Refusal(f"it has {count} {parts}, and only single images are handled; split it first")
