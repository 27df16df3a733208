"""Masks, which say where the picture is in a padded image.

The maths never sees the padding. It is covered with the picture's mirror image, so filters meet
what they would meet at a border. That image is squeezed until it shows the whole picture a whole
number of times, so means and histograms stay those of the picture.
"""

import math
from typing import Annotated, Any

import torch
from torch import Tensor

from lowlight_torch._contract.settings import Kind, broadcasts_to

# Thin padding hardly counts in a mean, and matters more as the neighbour of the border.
_MOST_SQUEEZE = 3


class Picture(Kind):
    """Booleans that are true where the picture is, or None."""

    def check(self, name: str, value: Any) -> None:
        if value is not None and not (isinstance(value, Tensor) and value.dtype == torch.bool):
            got = f"a {value.dtype} tensor" if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(
                f"{name} must be a bool tensor that is true where the picture is, got {got}; "
                "convert a tensor with .bool(), or fade the result with a map of `strength`"
            )

    def prepare(self, name: str, value: Any, image: Tensor) -> Tensor | None:
        """`(B, 1, H, W)`."""
        if value is None:
            return None
        leading, plane = image.shape[:-3], (1, *image.shape[-2:])
        if value.shape[-3:] != plane or not broadcasts_to(value.shape[:-3], leading):
            raise ValueError(
                f"{name} must be shaped {(*leading, *plane)}, or {plane} for all images; "
                f"got shape {tuple(value.shape)}"
            )
        return value.to(image.device).expand(*leading, *plane).reshape(math.prod(leading), *plane)


Mask = Annotated[Tensor | None, Picture()]


def covered(images: Tensor, mask: Tensor) -> Tensor:
    """The images with their padding covered: first along each row, and then the empty rows."""
    images = images.gather(-1, _shown(mask).expand_as(images))
    rows = _shown(mask.any(-1)).unsqueeze(-1)
    return images.gather(-2, rows.expand_as(images))


def bounding_box(mask: Tensor) -> Tensor:
    """The smallest rectangle that holds the picture, as a mask."""
    return _between_ends(mask.any(-1)).unsqueeze(-1) & _between_ends(mask.any(-2)).unsqueeze(-2)


def _between_ends(is_picture: Tensor) -> Tensor:
    seen = is_picture.long().cumsum(-1)
    return is_picture | ((seen > 0) & (seen < seen[..., -1:]))


def _shown(is_picture: Tensor) -> Tensor:
    """For each place on a line, the place in the picture that it is to show."""
    length = is_picture.shape[-1]
    places = torch.arange(length, device=is_picture.device).expand_as(is_picture)
    seen = is_picture.long().cumsum(-1)
    # Entry n is the place of the picture's nth pixel, from 1. All of the padding lands in entry 0.
    table = torch.cat([seen, seen[..., :1]], -1) * 0
    table = table.scatter(-1, seen * is_picture, places)[..., 1:]

    picture, padding = seen[..., -1:].clamp_min(1), (length - seen[..., -1:]).clamp_min(1)
    nearest = (seen - 1).clamp_min(0)
    distance = (places - table.gather(-1, nearest)).abs()
    copies = (padding + picture - 1) // picture
    depth = torch.minimum(distance * copies * picture // padding, distance * _MOST_SQUEEZE)

    period = (2 * picture - 2).clamp_min(1)
    mirrored = (nearest - depth).abs() % period
    return table.gather(-1, torch.minimum(mirrored, period - mirrored))
