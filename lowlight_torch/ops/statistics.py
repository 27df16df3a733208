"""Means over planes, blocks and coarse grids."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import (
    at_most,
    matrix_product,
    on_planes,
    product,
    stencil,
    stepped_rows,
)


def image_mean(x: Tensor) -> Tensor:
    """The mean of each plane, shaped to broadcast against it."""
    return x.mean((-2, -1), keepdim=True)


def row_means(x: Tensor) -> Tensor:
    """What a stage returns for `image_mean` to finish, so that `x` is never held whole."""
    return x.mean(-1, keepdim=True)


@stencil
def block_means(x: Tensor, side: int) -> Tensor:
    """The mean of each whole block of `(..., H, W)`, which must hold at least one."""
    return on_planes(x, lambda planes: F.avg_pool2d(planes, side))


def regrid(x: Tensor, size: Sequence[int]) -> Tensor:
    """Take `(..., H, W)` to or from a grid of a few cells, through overlapping bell-shaped windows.

    Unlike `resize` it has no negative weights, so it never rings, and a variance stays positive.
    """
    return matrix_product(_windows(x.shape[-2], size[0], x), x, _windows(x.shape[-1], size[1], x))


class Grid(NamedTuple):
    """`regrid` between one image size and one square grid, with the windows built only once."""

    rows: Tensor
    columns: Tensor

    @staticmethod
    def over(image: Tensor, cells: int) -> "Grid":
        return Grid(*(_windows(side, cells, image) for side in image.shape[-2:]))

    def shrink(self, x: Tensor) -> Tensor:
        return matrix_product(self.rows, x, self.columns)

    def widen(self, cells: Tensor) -> tuple[Tensor, Tensor, int]:
        """The cells at full width, with what `heighten` needs to finish them within a stage."""
        rows, columns = (windows / windows.sum(0) for windows in self)
        count = len(rows)
        return product(cells, columns), rows.t(), -(-4 * count // at_most(rows.shape[1], count))


@stencil
def heighten(strips: Tensor, windows: Tensor, taps: int) -> Tensor:
    """`windows @ strips`, where each row of `windows` has at most `taps` weights, side by side."""
    return product(windows, strips)


@stencil
def thinned(x: Tensor, step: int) -> Tensor:
    """Every `step`-th row of `(..., H, W)`."""
    return stepped_rows(x, step)


def weighted_strips(x: Tensor, weights: Tensor, count: int) -> Tensor:
    """Shrink the rows of `(..., H, W)` to `count`, as if each were as high as its weight.

    So rows of no weight change nothing. `weights` are positive, and shaped `(..., H, 1)`.
    """
    heights = weights.transpose(-2, -1) / weights.sum(-2, keepdim=True)
    middles = heights.cumsum(-1).sub(heights, alpha=0.5)
    # A strip that no row's middle is near takes the mean of all.
    windows = (_bells(middles, count) + 1e-6) * heights.expand(*x.shape[:-2], 1, -1)
    return product(windows, x) / windows.sum(-1, keepdim=True)


def _windows(source: int, target: int, like: Tensor) -> Tensor:
    """The weights along one axis, `(target, source)`."""
    weights = _bells(_middles(source, like), target)
    return weights / weights.sum(-1, keepdim=True)


def _bells(places: Tensor, count: int) -> Tensor:
    """`count` windows over `places` in [0, 1]. They reach two cells or pixels to either side."""
    distances = (places - _middles(count, places)[:, None]) * at_most(places.shape[-1], count)
    return (1 - distances.square() / 4).relu().square().square()


def _middles(count: int, like: Tensor) -> Tensor:
    return (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count
