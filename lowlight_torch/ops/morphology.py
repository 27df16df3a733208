"""Grey-level closing. kornia's keeps every shifted copy of the image for the backward pass."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch.ops._bands import by_bands
from lowlight_torch.ops._primitive import needs_gradient


def closing(image: Tensor, radius: int) -> Tensor:
    """Dilate, then erode `(..., H, W)` with the disk x^2 + y^2 <= radius^2.

    This fills dark details smaller than the disk. Pixels outside the image are ignored.

    >>> ll.ops.closing(torch.tensor([[1.0, 0.0, 1.0, 0.0, 0.0, 0.0]]), 1)
    tensor([[1., 1., 1., 0., 0., 0.]])
    """
    if radius < 0:
        raise ValueError(f"radius must not be negative, got {radius}")
    return by_bands(lambda x: -_dilate(-_dilate(x, radius), radius), image, reach=2 * radius)


def _dilate(image: Tensor, radius: int) -> Tensor:
    """A disk is a stack of horizontal runs, and each run's maximum extends a shorter one's."""
    height, width = image.shape[-2:]
    padded = F.pad(image, (radius,) * 4, value=torch.finfo(image.dtype).min / 4)
    runs = [padded.narrow(-1, radius, width)]
    for reach in range(1, radius + 1):
        left, right = (padded.narrow(-1, radius + shift, width) for shift in (-reach, reach))
        runs.append(_larger(_larger(runs[-1], left), right))
    result = image
    for shift in range(-radius, radius + 1):
        run = runs[math.isqrt(radius**2 - shift**2)]
        result = _larger(result, run.narrow(-2, radius + shift, height))
    return result


def _larger(a: Tensor, b: Tensor) -> Tensor:
    # The same values either way, but maximum's backward pass takes ten kernels and lerp's three.
    if needs_gradient(a, b):
        return a.lerp(b, (b - a).detach().sign().relu_())
    return torch.maximum(a, b)
