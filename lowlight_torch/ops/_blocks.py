"""Coarse grids over an image, for statistics and maps that need no more than a thumbnail."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lowlight_torch.ops._precision import full_precision
from lowlight_torch.ops._primitive import linear_primitive


def block_means(x: Tensor, side: int) -> Tensor:
    """The mean of each whole block of `(..., H, W)`; a shorter axis counts as one block.

    Averaging whole rows first keeps the large pass contiguous.
    """
    for dim in (-2, -1):
        length = min(side, x.shape[dim])
        count = x.shape[dim] // length
        x = x.narrow(dim, 0, count * length).unflatten(dim, (count, length)).mean(dim)
    return x


def regrid(x: Tensor, size: Sequence[int]) -> Tensor:
    """Take `(..., H, W)` to or from a grid of a few cells, through overlapping bell-shaped windows.

    Unlike `resize` it has no negative weights, so it never rings, and a variance stays positive.
    """
    return _regrid_step(x, [*x.shape[-2:], *size])


def _windows(source: int, target: int, like: Tensor) -> Tensor:
    """The weights along one axis, `(target, source)`. They reach two cells to either side."""
    cells = min(source, target)
    sources, targets = (
        torch.arange(count, dtype=like.dtype, device=like.device).add_(0.5).mul_(cells / count)
        for count in (source, target)
    )
    weights = (1 - (sources - targets[:, None]).square() / 4).relu().square().square()
    return weights / weights.sum(-1, keepdim=True)


def _multiply(rows: Tensor, x: Tensor, columns: Tensor) -> Tensor:
    with full_precision(x.device):  # The backward pass may run under autocast too.
        return rows @ x @ columns if rows.shape[0] < rows.shape[1] else rows @ (x @ columns)


def _regrid(x: Tensor, sizes: list[int]) -> Tensor:
    return _multiply(_windows(sizes[0], sizes[2], x), x, _windows(sizes[1], sizes[3], x).T)


def _regrid_transposed(x: Tensor, sizes: list[int]) -> Tensor:
    return _multiply(_windows(sizes[0], sizes[2], x).T, x, _windows(sizes[1], sizes[3], x))


_regrid_step = linear_primitive(_regrid, _regrid_transposed, lambda x, sizes: (sizes[2], sizes[3]))
