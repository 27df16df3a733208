"""Grids of square cells over `(..., H, W)`. The last row and column of cells may overhang."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._kernels import kernel
from lowlight_torch._runtime import on_planes
from lowlight_torch.ops.statistics import block_means, image_mean

CELL = 4  # the side, in pixels, of the cells in which frames are compared
# A variance well under that of rounding to 8 bits: what changes less is a bar, or clipped.
FLAT = (0.1 / 255) ** 2


def whole_cells(x: Tensor, side: int = CELL) -> Tensor:
    """`x`, with its last row and column repeated until they fill the last cells."""
    if missing := -x.shape[-2] % side:
        x = torch.cat([x, *[x[..., -1:, :]] * missing], -2)
    if missing := -x.shape[-1] % side:
        x = torch.cat([x, *[x[..., -1:]] * missing], -1)
    return x


def cell_means(x: Tensor, side: int = CELL) -> Tensor:
    """The mean of each cell. Unlike whole blocks, these cover the last rows and columns too."""
    return block_means(whole_cells(x, side), side)


def spread(cells: Tensor, like: Tensor, side: int = CELL) -> Tensor:
    """Each cell's value at each of its pixels."""
    height, width = like.shape[-2:]
    return cells.repeat_interleave(side, -1).repeat_interleave(side, -2)[..., :height, :width]


def neighbourhood(cells: Tensor) -> Tensor:
    """`box_filter(cells, 1)`, whose form for CPUs takes ten times as long on small grids."""
    return _pooled(cells, 1)


@kernel("windows.box_mean", "transposed")
def _pooled(cells: Tensor, radius: int) -> Tensor:
    options = (2 * radius + 1, 1, radius)
    return on_planes(cells, lambda x: F.avg_pool2d(x, *options, count_include_pad=False))


def grey(x: Tensor) -> Tensor:
    return x.mean(-3, keepdim=True)


def weighted_mean(x: Tensor, weight: Tensor) -> Tensor:
    return image_mean(x * weight) / image_mean(weight)
