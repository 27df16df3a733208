"""Grids of cells over frames. Time comes first: frames are `(T, S, C, H, W)`, for S streams."""

import torch
from torch import Tensor

from lowlight_torch.ops.statistics import block_means

CELL = 4  # the side, in pixels, of the cells in which motion is judged


def cell_means(x: Tensor, side: int = CELL) -> Tensor:
    """The mean of each cell. Unlike whole blocks, these cover the last rows and columns too."""
    if missing := -x.shape[-2] % side:
        x = torch.cat([x, *[x[..., -1:, :]] * missing], -2)
    if missing := -x.shape[-1] % side:
        x = torch.cat([x, *[x[..., -1:]] * missing], -1)
    return block_means(x, side)


def spread(cells: Tensor, like: Tensor, side: int = CELL) -> Tensor:
    """Each cell's value at each of its pixels."""
    height, width = like.shape[-2:]
    return cells.repeat_interleave(side, -1).repeat_interleave(side, -2)[..., :height, :width]


def weighted_mean(x: Tensor, weight: Tensor) -> Tensor:
    return (x * weight).mean((-2, -1), keepdim=True) / weight.mean((-2, -1), keepdim=True)


def before(x: Tensor, earlier: Tensor) -> Tensor:
    """For each frame of `x` the one before it, given the last of the previous call."""
    return earlier[None] if len(x) == 1 else torch.cat([earlier[None], x[:-1]])


def recurrence(start: Tensor, keep: Tensor | float, new: Tensor) -> Tensor:
    """For each frame, `keep` times the value before it, plus `new`."""
    values = [start]
    for time, term in enumerate(new):
        values.append(term + values[-1] * (keep[time] if isinstance(keep, Tensor) else keep))
    return stacked(values[1:])


def stacked(frames: list[Tensor]) -> Tensor:
    return frames[0][None] if len(frames) == 1 else torch.stack(frames)


def last(x: Tensor) -> Tensor:
    """To keep as state. A view would keep its whole chunk alive, or follow the caller's buffer."""
    return x[-1].detach().clone()
