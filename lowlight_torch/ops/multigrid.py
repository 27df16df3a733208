"""The matrix A = I + sum over axes of D^T diag(links) D, never formed, and its preconditioner.

Links run from 0.5 to 500, which leaves Jacobi preconditioning needing over a hundred iterations.
A multigrid V-cycle needs about a dozen, whatever the size of the image.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import on_planes, stage, stencil
from lowlight_torch.ops.conjugate_gradients import conjugate_gradients
from lowlight_torch.ops.statistics import block_means

# Chosen for the most accuracy per kernel launched, on photos.
_GRIDS = 5
_SMOOTHED_GRIDS = 3
_DAMPING = 0.9
_COARSE_LINK_SHARE = 0.7

_CELL = 2 ** (_GRIDS - 1)
_KEPT = 1 - _DAMPING


def solve(
    b: Tensor, horizontal: Tensor, vertical: Tensor, iterations: int, start_at_b: bool
) -> Tensor:
    """The x of A x = b for each plane, starting from `b` itself or from zero."""
    # Pixels with no mass and no links fill the last cells, so that every grid halves exactly.
    height, width = b.shape[-2:]
    rows, columns = -height % _CELL, -width % _CELL
    mass = F.pad(b.new_ones(height, width), (0, columns, 0, rows))
    across = F.pad(horizontal, (1, columns + 1, 0, rows))
    down = F.pad(vertical, (0, columns, 1, rows + 1))
    diagonal = _diagonal(mass, across, down)
    grids = _hierarchy(mass, across, down, diagonal)

    # Scaled to size one, a faint gradient is solved as exactly as a bright image.
    scale = b.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(b.dtype).tiny)
    b = F.pad(b / scale, (0, columns, 0, rows))
    A, start = (across, down, diagonal), b if start_at_b else None
    x = conjugate_gradients(_times, A, lambda r: _precondition(r, *grids), b, start, iterations)
    return x[..., :height, :width] * scale


# The operator. Links lie between pixels, and are zero on the border.


def _times(x: Tensor, across: Tensor, down: Tensor, diagonal: Tensor) -> Tensor:
    """A x."""
    return _linked_sum(x, diagonal * x, across, down, -1)


def _diagonal(mass: Tensor, across: Tensor, down: Tensor) -> Tensor:
    return mass + across[..., :-1] + across[..., 1:] + down[..., :-1, :] + down[..., 1:, :]


@stencil
def _linked_sum(x: Tensor, total: Tensor, across: Tensor, down: Tensor, scale: float) -> Tensor:
    """`total` plus `scale` times each pixel's four neighbours in `x`, weighted by their links."""
    x = F.pad(x, (1, 1, 1, 1))
    for links, neighbours in (
        (across[..., :-1], x[..., 1:-1, :-2]),
        (across[..., 1:], x[..., 1:-1, 2:]),
        (down[..., :-1, :], x[..., :-2, 1:-1]),
        (down[..., 1:, :], x[..., 2:, 1:-1]),
    ):
        total = torch.addcmul(total, links, neighbours, value=scale)
    return total


# The preconditioner.


def _hierarchy(mass: Tensor, across: Tensor, down: Tensor, diagonal: Tensor) -> list[Tensor]:
    """For each grid in turn, its links and the damping over its diagonal.

    A coarser grid averages 2x2 cells, and its links are a share of the fine ones that cross them.
    """
    grids = []
    for depth in range(_GRIDS):
        if depth:
            mass, across, down = block_means(mass, 2), across[..., ::2], down[..., ::2, :]
            across = (across[..., ::2, :] + across[..., 1::2, :]) * (_COARSE_LINK_SHARE / 4)
            down = (down[..., ::2] + down[..., 1::2]) * (_COARSE_LINK_SHARE / 4)
            diagonal = _diagonal(mass, across, down)
        grids += [across, down, _DAMPING / diagonal.clamp_min(_CELL**-2)]
    return grids


def _v_cycle(b: Tensor, across: Tensor, down: Tensor, jacobi: Tensor, *coarser: Tensor) -> Tensor:
    """An approximate solve: a damped Jacobi sweep before and after a coarse correction.

    The coarsest grids only add up their diagonal estimates, which takes a third of the kernels.
    """
    x = jacobi * b
    if not coarser:
        return x
    if len(coarser) // 3 < _GRIDS - _SMOOTHED_GRIDS:
        return x + _doubled(_v_cycle(block_means(b, 2), *coarser))
    residual = _linked_sum(x, b, across, down, 1 / _KEPT)  # (b - A x) / (1 - damping)
    x = _plus_kept(x, _doubled(_v_cycle(block_means(residual, 2), *coarser)))
    return _plus_kept(jacobi * _linked_sum(x, b, across, down, 1), x)


_precondition = stage(halo=None)(_v_cycle)


def _plus_kept(x: Tensor, other: Tensor) -> Tensor:
    """x + (1 - damping) * other."""
    return torch.add(x, other, alpha=_KEPT)


@stencil
def _doubled(x: Tensor) -> Tensor:
    return on_planes(x, lambda planes: F.interpolate(planes, scale_factor=2.0))
