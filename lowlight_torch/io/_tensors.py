"""The public functions. They import torch only when called: `lowlight --help` comes here too."""

from __future__ import annotations

import errno
import math
import os
import warnings
from typing import TYPE_CHECKING, Literal, overload

import numpy as np

from lowlight_torch.io._atomic import is_settled, open_atomically
from lowlight_torch.io._formats import USUAL_SUFFIXES, format_of_name
from lowlight_torch.io._read import read_picture
from lowlight_torch.io._samples import convert, is_overshoot, over_black
from lowlight_torch.io._text import one_line
from lowlight_torch.io._tone import tone_curve
from lowlight_torch.io._types import MAX_PIXELS, Metadata
from lowlight_torch.io._write import encode_picture, stripped

if TYPE_CHECKING:
    from torch import Tensor


@overload
def read_image(
    path: str | os.PathLike[str],
    *,
    return_metadata: Literal[False] = ...,
    max_pixels: int = ...,
    white_level: float | None = ...,
    keep_orientation: bool = ...,
) -> Tensor: ...
@overload
def read_image(
    path: str | os.PathLike[str],
    *,
    return_metadata: Literal[True],
    max_pixels: int = ...,
    white_level: float | None = ...,
    keep_orientation: bool = ...,
) -> tuple[Tensor, Metadata]: ...
def read_image(
    path: str | os.PathLike[str],
    *,
    return_metadata: bool = False,
    max_pixels: int = MAX_PIXELS,
    white_level: float | None = None,
    keep_orientation: bool = False,
) -> Tensor | tuple[Tensor, Metadata]:
    """Read a JPEG, PNG, TIFF, WebP, BMP, AVIF, HEIC or Netpbm file as a `(C, H, W)` tensor.

    C is 1 for grey and 3 otherwise. The dtype follows the file: uint8 up to 8 bits, uint16 above,
    and a float type for a float TIFF. The content decides the format, not the name.

    Args:
        path: The file to read.
        return_metadata: Whether to return `(image, metadata)`, so that `write_image` can keep the
            alpha channel, EXIF and colour profile. If not, transparency is shown over black, and
            a tone curve such as linear light is converted to sRGB's.
        max_pixels: An image with more pixels than this is refused before it is decoded.
        white_level: The stored value of white, such as 1023 for 10 bits in a 16-bit file. It is
            scaled to the top of the dtype. Files whose samples cannot reach it are read as usual.
        keep_orientation: Whether to leave the pixels as they are stored, and keep the orientation
            in the metadata. By default the image is turned upright.

    Raises:
        ImageFileError: The file is damaged, too large, or cannot be read faithfully.
        OSError: The file cannot be opened.

    >>> from PIL import Image
    >>> from lowlight_torch.io import read_image
    >>> Image.new("RGB", (60, 40)).save("night.jpg")
    >>> image = read_image("night.jpg")
    >>> image.shape, image.dtype
    (torch.Size([3, 40, 60]), torch.uint8)
    """
    import torch

    if white_level is not None and not 1 <= white_level < math.inf:
        raise ValueError(
            f"expected a white level from 1 up, as 4095 for 12 bits, got {white_level}"
        )
    picture = read_picture(
        path, max_pixels, white_level=white_level, keep_orientation=keep_orientation
    )
    for note in picture.notes:
        warnings.warn(one_line(f"{os.fspath(path)}: {note}"), stacklevel=2)
    pixels, metadata = picture.pixels, picture.metadata
    if return_metadata:
        return torch.from_numpy(pixels.copy()), metadata
    if curve := tone_curve(metadata.icc_profile):
        pixels = convert(curve.to_srgb(pixels), pixels.dtype)
    return torch.from_numpy(over_black(pixels, metadata.alpha).copy())


def write_image(
    path: str | os.PathLike[str],
    image: Tensor,
    *,
    metadata: Metadata | None = None,
    quality: int | None = None,
    overwrite: bool = False,
    strip_metadata: bool = False,
) -> None:
    """Write a `(C, H, W)` image, atomically, in the format that the suffix of `path` names.

    The image keeps its dtype if the format can hold it, and is otherwise rounded to the format's
    deepest: floats become 16-bit in a PNG and 8-bit in a JPEG. If the format cannot hold the
    colour profile, the pixels are converted to sRGB.

    Args:
        path: The file to write, in a folder that exists.
        image: 1 or 3 channels of uint8, uint16 or floats in [0, 1], on any device.
        metadata: The alpha channel, EXIF and colour profile to write, as `read_image` gives them.
        quality: 1 to 100, for JPEG, WebP, AVIF and HEIC. By default 95, 90, 80 and 70, or
            lossless from a lossless WebP to a WebP.
        overwrite: Whether to replace an existing file.
        strip_metadata: Whether to leave out EXIF, XMP, IPTC and all text, and so any location. The
            colour profile and alpha stay, as does an orientation that is still to be applied.

    Raises:
        FileExistsError: The file exists and `overwrite` is false.
        ImageFileError: The format cannot hold the image, as JPEG cannot hold transparency.

    >>> import torch
    >>> from lowlight_torch.io import read_image, write_image
    >>> write_image("deep.png", torch.rand(3, 40, 60))
    >>> read_image("deep.png").dtype
    torch.uint16
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"expected a path first and then the image, got {type(path).__name__}")
    format = format_of_name(path)
    if format is None:
        raise ValueError(f"expected a suffix among {USUAL_SUFFIXES}, got {os.fspath(path)!r}")
    if quality is not None and not (isinstance(quality, int) and 1 <= quality <= 100):
        raise ValueError(f"expected a whole quality from 1 to 100, got {quality!r}")
    pixels, metadata = _pixels(image), metadata or Metadata()
    if metadata.alpha is not None:
        _check_alpha(metadata.alpha, pixels)
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, "exists; pass overwrite=True", os.fspath(path))
    if strip_metadata:
        metadata = stripped(metadata)
    data = encode_picture(pixels, metadata, format, quality, path)
    with open_atomically(path, overwrite=overwrite, sync=overwrite and is_settled(path)) as file:
        file.write(data)


def _pixels(image: Tensor) -> np.ndarray:
    import torch

    if not isinstance(image, torch.Tensor):
        raise TypeError(f"expected a tensor, got {type(image).__name__}; see torch.from_numpy")
    if image.ndim != 3 or image.shape[0] not in (1, 3) or not image.numel():
        raise ValueError(
            f"expected one image of shape (1, H, W) or (3, H, W), got {tuple(image.shape)}; "
            "index a batch, move channels first, or pass alpha in the metadata"
        )
    if image.dtype in (torch.uint8, torch.uint16):
        return image.numpy(force=True)
    if not image.is_floating_point():
        raise TypeError(f"expected uint8, uint16 or floats, got {image.dtype}")
    pixels = (image.float() if image.dtype == torch.bfloat16 else image).numpy(force=True)
    low, high = pixels.min(), pixels.max()
    if not is_overshoot(low, high):
        raise ValueError(
            f"expected floats in [0, 1], got {low:g} to {high:g}; "
            "divide by 255, or undo a normalisation"
        )
    return pixels.clip(0, 1)


def _check_alpha(alpha: np.ndarray, pixels: np.ndarray) -> None:
    if not isinstance(alpha, np.ndarray) or not (
        alpha.dtype.kind == "f" or alpha.dtype in (np.uint8, np.uint16)
    ):
        raise TypeError("expected alpha as a NumPy array of uint8, uint16 or floats")
    if alpha.shape != pixels.shape[1:]:
        raise ValueError(
            f"expected alpha of the image's size {pixels.shape[1:]}, got {alpha.shape}; "
            "crop or resize it too, with dataclasses.replace(metadata, alpha=...)"
        )
