"""Grids of square cells over `(..., H, W)`. The last row and column of cells may overhang.

Formulas may call `grey`, `mean_square`, `spread`, `neighbourhood`, `beside` and `margins`.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._kernels import Table, Window, formula, kernel
from lowlight_torch._runtime import on_planes
from lowlight_torch.ops._borders import extended
from lowlight_torch.ops._statistics import block_means
from lowlight_torch.ops.color import mix_channels
from lowlight_torch.ops.quality import channel_squares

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


@kernel("cells.cell_means", is_fusible=True)
def cell_means(x: Tensor, side: int) -> Tensor:
    """The mean of each cell. Unlike whole blocks, these cover the last rows and columns too."""
    return block_means(whole_cells(x, side), side)


def at_pixels(cells: Tensor, image: Tensor, side: int = CELL) -> Tensor:
    """Each cell's value at each of its pixels."""
    return _at_pixels(cells, image[..., :1, :, :], side)


@formula()
def _at_pixels(cells: Table, plane: Tensor, side: int) -> Tensor:
    return spread(cells, plane, side)


def spread(cells: Table, like: Tensor, side: int) -> Tensor:
    """`at_pixels` within a formula."""
    height, width = like.shape[-2:]
    return cells.repeat_interleave(side, -1).repeat_interleave(side, -2)[..., :height, :width]


def neighbourhood(cells: Window) -> Tensor:
    """`box_filter(cells, 1)`, whose form for CPUs takes ten times as long on small grids."""
    return _pooled(cells, 1)


@kernel("windows.box_mean", "transposed")
def _pooled(cells: Tensor, radius: int) -> Tensor:
    options = (2 * radius + 1, 1, radius)
    return on_planes(cells, lambda x: F.avg_pool2d(x, *options, count_include_pad=False))


def beside(x: Window) -> tuple[Tensor, Tensor, Tensor]:
    """Each value, the one below it and the one to its right. The last ones are their own."""
    return x, extended(x, -2, [], [-1])[..., 1:, :], extended(x, -1, [], [-1])[..., 1:]


def margins(x: Window) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """How many rows lie above and below each place, and how many columns to its left and right."""
    rows, columns = (torch.arange(n, dtype=x.dtype, device=x.device) for n in x.shape[-2:])
    return rows[:, None], rows.flip(0)[:, None], columns, columns.flip(0)


def grey(x: Tensor) -> Tensor:
    """The mean of the channels."""
    return x if x.shape[-3] == 1 else mix_channels(x, ((1 / 3, 1 / 3, 1 / 3),))


def mean_square(x: Tensor) -> Tensor:
    """The mean of the channels' squares."""
    return channel_squares(x) / x.shape[-3]
