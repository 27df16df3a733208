"""Grids of cells over frames. Time comes first: frames are `(T, S, C, H, W)`, for S streams."""

import torch
import torch.nn.functional as F
from torch import Tensor

CELL = 4  # the side, in pixels, of the cells in which motion is judged


def cell_means(x: Tensor, side: int = CELL) -> Tensor:
    """The mean of each cell. Unlike whole blocks, these cover the last rows and columns too."""
    if missing := -x.shape[-2] % side:
        x = torch.cat([x, *[x[..., -1:, :]] * missing], -2)
    rows = x.unflatten(-2, (x.shape[-2] // side, side)).mean(-2)
    means = F.avg_pool2d(rows.flatten(0, -3), (1, side), ceil_mode=True)
    return means.unflatten(0, x.shape[:-2])


def spread(cells: Tensor, like: Tensor, side: int = CELL) -> Tensor:
    """Each cell's value at each of its pixels."""
    height, width = like.shape[-2:]
    return cells.repeat_interleave(side, -1).repeat_interleave(side, -2)[..., :height, :width]


def weighted_mean(x: Tensor, weight: Tensor) -> Tensor:
    return (x * weight).mean((-2, -1), keepdim=True) / weight.mean((-2, -1), keepdim=True)


def before(x: Tensor, last: Tensor) -> Tensor:
    """For each frame of `x` the one before it, given the `last` of the previous call."""
    return last[None] if len(x) == 1 else torch.cat([last[None], x[:-1]])
