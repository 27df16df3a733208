"""The binomial filters as sums of slices, with their transposes."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime.borders import mirrored, on_planes, unmirror_
from lowlight_torch._runtime.rules import linear_primitive


def _filter(x: Tensor, step: int, scale: float) -> Tensor:
    """The 5x5 taps, times `scale`, at every `step`-th place where they fit."""
    rows, columns = (size - 4 for size in x.shape[-2:])
    # Rows first: strided columns are not vectorised, and by then there are fewer of them.
    x = _weigh(*(x[..., tap : tap + rows : step, :] for tap in range(5)))
    return _weigh(*(x[..., tap : tap + columns : step] for tap in range(5))).mul_(scale / 256)


def _weigh(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor) -> Tensor:
    return (a + e).add_(b, alpha=4).add_(d, alpha=4).add_(c, alpha=6)


def _interpolate(x: Tensor, height: int, width: int) -> Tensor:
    """The values at and between the pixels that have all their neighbours, cropped to size."""
    for dim in (-1, -2):
        before, centre, after = (x.narrow(dim, tap, x.shape[dim] - 2) for tap in range(3))
        shape = list(centre.shape)
        shape.insert(centre.ndim + dim + 1, 2)
        doubled = x.new_empty(shape)
        torch.lerp(before.lerp(after, 1 / 2), centre, 6 / 8, out=doubled.select(dim, 0))
        torch.lerp(centre, after, 1 / 2, out=doubled.select(dim, 1))
        x = doubled.flatten(dim - 1, dim)
    return x[..., :height, :width]


def _down(x: Tensor, coarse: Sequence[int]) -> Tensor:
    return _filter(mirrored(x.detach(), 2), 2, 1)


def _down_transposed(x: Tensor, fine: Sequence[int]) -> Tensor:
    spread = _interpolate(F.pad(x, (2, 2, 2, 2)).mul_(1 / 4), fine[0] + 4, fine[1] + 4)
    return unmirror_(spread, 2)


def _up(x: Tensor, fine: Sequence[int]) -> Tensor:
    x = on_planes(x, lambda planes: F.pad(planes, (1, 1, 1, 1), "replicate"))
    for dim in (-2, -1):
        x.select(dim, 0).copy_(x.select(dim, 2))
    return _interpolate(x, *fine)


def _up_transposed(x: Tensor, coarse: Sequence[int]) -> Tensor:
    height, width = x.shape[-2:]
    x = _filter(F.pad(x, (4, 3 + width % 2, 4, 3 + height % 2)), 2, 4)
    for dim in (-2, -1):
        x.select(dim, 2).add_(x.select(dim, 0))
        x.select(dim, -2).add_(x.select(dim, -1))
    return x[..., 1:-1, 1:-1]


def _blur(x: Tensor, size: Sequence[int]) -> Tensor:
    return _filter(mirrored(x.detach(), 2), 1, 1)


def _blur_transposed(x: Tensor, size: Sequence[int]) -> Tensor:
    return unmirror_(_filter(F.pad(x, (4, 4, 4, 4)), 1, 1), 2)


_down_step, _ = linear_primitive(_down, _down_transposed)
up, _ = linear_primitive(_up, _up_transposed)
_blur_step, _ = linear_primitive(_blur, _blur_transposed)


def down(x: Tensor) -> Tensor:
    return _down_step(x, [(size + 1) // 2 for size in x.shape[-2:]])


def blur(x: Tensor) -> Tensor:
    return _blur_step(x, x.shape[-2:])
