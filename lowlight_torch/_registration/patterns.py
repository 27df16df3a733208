"""Telling a fine regular pattern that is out of register from noise.

Where a mesh fills the frame, its misfit is as even as noise, and the frame itself looks as grainy.
But noise in one cell says nothing of the cells a little further on, and a pattern does.
"""

import torch
from torch import Tensor

from lowlight_torch._kernels import kernel
from lowlight_torch.ops._cells import CELL, FLAT
from lowlight_torch.ops._switches import smoothstep

# The image is sampled in up to this many patches each way, which have as many cells each way.
_COUNT = 4
# Each is compared with the cells one and two further down and across. None lie in the same rows or
# columns, since a sensor's rows and columns share some noise.
_FURTHEST = 2
_SIDE = CELL * (_COUNT + _FURTHEST)
# The mean square of those correlations: what noise stays under, and what two crossed waves reach.
_BY_CHANCE, _PLAINLY = 0.05, 0.1
_FAINTEST = CELL**2 * _COUNT**2 * FLAT  # a patch's sum of squares


def patterned_share(frame: Tensor, other: Tensor) -> Tensor:
    """The share of `(B, C, H, W)` frames that differ by a pattern, as `(B, 1, 1, 1)`."""
    rows, columns = (min(side // _SIDE, _COUNT) for side in frame.shape[-2:])
    if rows == 0 or columns == 0:
        return frame.new_zeros(frame.shape[0], 1, 1, 1)
    return _patterned_share(frame, other, rows, columns)


def _vote(squared_products: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
    """Whether a patch holds a pattern, and its weight. One on a bar has next to none."""
    total = energy + _FAINTEST
    likeness = squared_products / total / total
    return smoothstep(likeness, _BY_CHANCE, _PLAINLY), energy / total + 1e-3


@kernel("motion.patterned_share", extra=(CELL, _COUNT, _FURTHEST, _vote))
def _patterned_share(frame: Tensor, other: Tensor, rows: int, columns: int) -> Tensor:
    change = (_patches(frame, rows, columns) - _patches(other, rows, columns)).mean(1)
    count = _SIDE // CELL
    cells = change.reshape(-1, rows, count, CELL, columns, count, CELL).permute(0, 1, 4, 2, 5, 3, 6)
    cells = cells.reshape(-1, rows * columns, count, count, CELL**2)
    cells = cells - cells.mean(-1, keepdim=True)
    steps = range(1, _FURTHEST + 1)
    others = torch.stack(
        [cells[:, :, i : i + _COUNT, j : j + _COUNT] for i in steps for j in steps]
    )
    own, within = cells[:, :, :_COUNT, :_COUNT], (-3, -2, -1)
    is_pattern, weight = _vote(
        (own * others).sum(within).square().mean(0), own.square().sum(within)
    )
    return ((is_pattern * weight).sum(-1) / weight.sum(-1)).reshape(-1, 1, 1, 1)


def _patches(x: Tensor, rows: int, columns: int) -> Tensor:
    """The middles of so many equal parts, as `(B, C, rows, _SIDE, columns, _SIDE)`."""
    for dim, count in ((3, columns), (2, rows)):
        part = x.shape[dim] // count
        x = x.narrow(dim, 0, count * part).unflatten(dim, (count, part))
        x = x.narrow(dim + 1, (part - _SIDE) // 2, _SIDE)
    return x
