"""Means over planes, blocks and coarse grids."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._kernels import kernel
from lowlight_torch._runtime import (
    at_least,
    at_most,
    exact_product,
    has_dynamic_size,
    on_planes,
    product,
    stencil,
)
from lowlight_torch.ops._borders import sliced


def image_mean(x: Tensor) -> Tensor:
    """The mean of each plane, shaped to broadcast against it."""
    return x.mean((-2, -1), keepdim=True)


def row_means(x: Tensor) -> Tensor:
    return x.mean(-1, keepdim=True)


@kernel("windows.block_means", "transposed", suits=lambda x, side: min(x.shape[-2:]) >= side)
@stencil
def block_means(x: Tensor, side: int) -> Tensor:
    """The mean of each whole block of `(..., H, W)`, which must hold at least one."""
    if has_dynamic_size(x):  # Or torch 2.9 ties the graph to whether the blocks fit.
        for dim in (-2, -1):
            x = sliced(x, dim, x.shape[dim] // side * side)
    return on_planes(x, lambda planes: F.avg_pool2d(planes, side))


class Grid(NamedTuple):
    """Takes planes of one size to a few cells and back, through overlapping bell-shaped windows.

    Unlike `resize` it has no negative weights, so it never rings, and a variance stays positive.
    """

    rows: Tensor
    columns: Tensor

    @staticmethod
    def over(image: Tensor, cells: int) -> "Grid":
        return Grid(*(_windows(side, cells, image) for side in image.shape[-2:]))

    def shrink(self, x: Tensor) -> Tensor:
        # Columns first would fold planes and rows together, and tie an export to their number.
        return product(product(self.rows, x), self.columns.t())

    def enlarge(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The planes as two factors, whose `product` a stage can take a strip at a time."""
        rows, columns = (windows / windows.sum(0) for windows in self)
        return rows.t(), product(cells, columns)


def every_nth_row(x: Tensor, step: int) -> Tensor:
    return sliced(x, -2, (x.shape[-2] + step - 1) // step, step)


def weighted_strips(x: Tensor, weights: Tensor, *, count: int) -> Tensor:
    """Shrink the rows of `(..., H, W)` to `count`, as if each were as high as its weight.

    So rows of no weight change nothing. `weights` are positive, and shaped `(..., H, 1)`. The sums
    are exact enough for a variance to be taken from them.
    """
    heights = weights.transpose(-2, -1) / weights.sum(-2, keepdim=True)
    windows = _bells(heights.cumsum(-1) - heights / 2, count) * heights
    # A strip that no row's middle is near takes the mean of all, which one more window gives.
    overlaps = 6 * at_least(x.shape[-2], count)
    sums = exact_product(torch.cat([windows, heights], -2), x, nonzero=overlaps)
    strips, mean = sums.split([count, 1], -2)
    return (strips + 1e-7 * mean) / (windows.sum(-1, keepdim=True) + 1e-7)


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
