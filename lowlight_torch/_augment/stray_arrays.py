"""Telling a NumPy image, which torchvision would skip, from NumPy masks, boxes and labels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import PIL.Image
from torch import Tensor

Unmarked = np.ndarray | Tensor | PIL.Image.Image

# An array with a shorter side is more likely a table: of a few people's keypoints, say.
_LEAST_SIDE = 32


class _Look(NamedTuple):
    colour: bool
    size: tuple[int, ...]


def find_array_image(values: Sequence[Unmarked]) -> np.ndarray | None:
    """The sample's likeliest image, if that is an array: the first in colour, or else the first."""
    looks = [(value, _look(value)) for value in values if getattr(value, "ndim", 2) >= 2]
    pictures = [look for value, look in looks if not isinstance(value, np.ndarray)]
    candidates = [
        (value, look)
        for value, look in looks
        if not isinstance(value, np.ndarray) or _may_be_image(value, look, pictures)
    ]
    likeliest, _ = max(candidates, key=lambda pair: pair[1].colour, default=(None, None))
    return likeliest if isinstance(likeliest, np.ndarray) else None


def _look(value: Unmarked) -> _Look:
    if isinstance(value, PIL.Image.Image):
        return _Look(len(value.getbands()) >= 3, (value.height, value.width))
    shape = tuple(value.shape)
    if isinstance(value, np.ndarray) and len(shape) > 2 and shape[-1] in (1, 3, 4):
        return _Look(shape[-1] > 1, shape[-3:-1])
    return _Look(len(shape) > 2 and shape[-3] == 3, shape[-2:])


def _may_be_image(array: np.ndarray, look: _Look, pictures: list[_Look]) -> bool:
    has_twin = any(look.size == picture.size for picture in pictures)
    if not look.colour:
        return has_twin and array.dtype.kind in "uf"
    return has_twin or array.dtype.kind == "u" or min(look.size) >= _LEAST_SIDE
