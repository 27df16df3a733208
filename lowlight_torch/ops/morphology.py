"""Grey-level closing. kornia's keeps every shifted copy of the image for the backward pass."""

import math
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._kernels import kernel
from lowlight_torch._runtime import on_planes, op, stage, stencil


@stencil
def _dilate(x: Tensor, radius: int) -> Tensor:
    """A disk is a union of rectangles: for each width, the tallest that fits."""
    rectangles = {math.isqrt(radius**2 - rows**2): rows for rows in range(radius + 1)}

    def over_disk(planes: Tensor) -> Tensor:
        maxima = [
            F.max_pool2d(planes, (2 * rows + 1, 2 * columns + 1), 1, (rows, columns))
            for columns, rows in rectangles.items()
        ]
        return reduce(torch.maximum, maxima)

    return on_planes(x, over_disk)


@op
def closing(image: Tensor, radius: int) -> Tensor:
    """Fill dark details that are smaller than a disk, by dilating and then eroding with it.

    Args:
        image: `(..., H, W)`; each plane is taken alone. Pixels outside it are ignored.
        radius: The disk holds the pixels with x^2 + y^2 <= radius^2.

    >>> ll.ops.closing(torch.tensor([[1.0, 0.0, 1.0, 0.0, 0.0, 0.0]]), 1)
    tensor([[1., 1., 1., 0., 0., 0.]])
    """
    if radius < 0:
        raise ValueError(f"radius must not be negative, got {radius}")
    return _closing(image, radius)


@kernel("windows.closing")
def _closing(image: Tensor, radius: int) -> Tensor:
    return _close(image, radius=radius)


@stage(halo=lambda radius: 2 * radius)
def _close(x: Tensor, *, radius: int) -> Tensor:
    return -_dilate(-_dilate(x, radius), radius)
