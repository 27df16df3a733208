"""Conjugate gradients for (I + sum over axes of D^T diag(links) D) x = b, matrix-free.

Links run from 0.5 to 500, which leaves Jacobi preconditioning needing over a hundred iterations.
A multigrid V-cycle needs about a dozen, whatever the size of the image.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import on_planes, stage, stencil, stored
from lowlight_torch.ops.statistics import block_means

# Chosen for the most accuracy per kernel launched, on photos.
_GRIDS = 5
_SMOOTHED_GRIDS = 3
_DAMPING = 0.9
_COARSE_LINK_SHARE = 0.7

_CELL = 2 ** (_GRIDS - 1)
_KEPT = 1 - _DAMPING


@stencil
def _linked_sum(x: Tensor, total: Tensor, across: Tensor, down: Tensor, scale: float) -> Tensor:
    """`total` plus `scale` times each pixel's four neighbours in `x`, weighted by their links."""
    x = F.pad(x, (1, 1, 1, 1))
    total = torch.addcmul(total, across[..., :-1], x[..., 1:-1, :-2], value=scale)
    total = torch.addcmul(total, across[..., 1:], x[..., 1:-1, 2:], value=scale)
    total = torch.addcmul(total, down[..., :-1, :], x[..., :-2, 1:-1], value=scale)
    return torch.addcmul(total, down[..., 1:, :], x[..., 2:, 1:-1], value=scale)


@stencil
def _doubled(x: Tensor) -> Tensor:
    return on_planes(x, lambda planes: F.interpolate(planes, scale_factor=2.0))


class _Grid(NamedTuple):
    """One level's matrix. Links lie between pixels, and are zero on the border."""

    across: Tensor
    down: Tensor
    diagonal: Tensor
    relaxation: Tensor


def _hierarchy(mass: Tensor, across: Tensor, down: Tensor) -> list[_Grid]:
    """Average 2x2 cells; a coarse link is a share of the fine links that cross it."""
    grids = []
    for depth in range(_GRIDS):
        if depth:
            mass, across, down = block_means(mass, 2), across[..., ::2], down[..., ::2, :]
            across = (across[..., ::2, :] + across[..., 1::2, :]) * (_COARSE_LINK_SHARE / 4)
            down = (down[..., ::2] + down[..., 1::2]) * (_COARSE_LINK_SHARE / 4)
        grids.append(_Grid(across, down, *_diagonals(mass, across, down)))
    return grids


@stage(reach=None)
def _diagonals(mass: Tensor, across: Tensor, down: Tensor) -> tuple[Tensor, Tensor]:
    diagonal = mass + across[..., :-1] + across[..., 1:] + down[..., :-1, :] + down[..., 1:, :]
    return diagonal, _DAMPING / diagonal.clamp_min(_CELL**-2)


def _v_cycle(grids: Sequence[_Grid], b: Tensor) -> Tensor:
    """An approximate solve: a damped Jacobi sweep before and after a coarse correction.

    The coarsest grids only add up their diagonal estimates, which takes a third of the kernels.
    """
    (across, down, _, relaxation), *coarser = grids
    if not coarser:
        return relaxation * b
    if len(grids) <= _GRIDS - _SMOOTHED_GRIDS:
        return torch.addcmul(_doubled(_v_cycle(coarser, block_means(b, 2))), relaxation, b)
    x, residual = _sweep_before(b, across, down, relaxation)
    return _sweep_after(b, x, _v_cycle(coarser, residual), across, down, relaxation)


@stage(reach=None)
def _sweep_before(
    b: Tensor, across: Tensor, down: Tensor, relaxation: Tensor
) -> tuple[Tensor, Tensor]:
    """A first estimate x, and (b - A x) / (1 - damping) on the next grid."""
    x = relaxation * b
    return x, block_means(_linked_sum(x, b, across, down, 1 / _KEPT), 2)


@stage(reach=None)
def _sweep_after(
    b: Tensor, x: Tensor, correction: Tensor, across: Tensor, down: Tensor, relaxation: Tensor
) -> Tensor:
    x = torch.add(x, _doubled(correction), alpha=_KEPT)
    return torch.add(_linked_sum(x, b, across, down, 1) * relaxation, x, alpha=_KEPT)


@stage(reach=None)
def _step(
    guess: Tensor,
    x: Tensor,
    residual: Tensor,
    direction: Tensor,
    previous: Tensor,
    across: Tensor,
    down: Tensor,
    diagonal: Tensor,
) -> tuple[Tensor, ...]:
    """One iteration, given the preconditioned residual. The floors guard a converged 0 / 0."""
    tiny = torch.finfo(x.dtype).tiny
    energy = _dot(residual, guess)
    direction = torch.addcmul(guess, direction, stored(energy / previous.clamp_min(tiny)))
    change = _linked_sum(direction, diagonal * direction, across, down, -1)
    length = stored(energy / _dot(direction, change).clamp_min(tiny))
    residual = torch.addcmul(residual, change, length, value=-1)
    return torch.addcmul(x, direction, length), residual, direction, energy


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def conjugate_gradients(
    b: Tensor, horizontal: Tensor, vertical: Tensor, iterations: int, start_at_b: bool
) -> Tensor:
    """Solve for each plane of `b`, starting from `b` itself or from zero."""
    # Pixels with no mass and no links fill the last cells, so that every grid halves exactly.
    height, width = b.shape[-2:]
    rows, columns = -height % _CELL, -width % _CELL
    grids = _hierarchy(
        F.pad(b.new_ones(height, width), (0, columns, 0, rows)),
        F.pad(horizontal, (1, columns + 1, 0, rows)),
        F.pad(vertical, (0, columns, 1, rows + 1)),
    )
    across, down, diagonal, _ = grids[0]
    # Scaled to size one, a faint gradient is solved as exactly as a bright image.
    scale = b.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(b.dtype).tiny)
    residual = F.pad(b / scale, (0, columns, 0, rows))
    x, direction = torch.zeros_like(residual), torch.zeros_like(residual)
    energy = torch.ones_like(scale)
    if start_at_b:
        x, residual = residual, _linked_sum(residual, (1 - diagonal) * residual, across, down, 1)
    for _ in range(iterations):
        guess = _v_cycle(grids, residual)
        x, residual, direction, energy = _step(
            guess, x, residual, direction, energy, across, down, diagonal
        )
    return x[..., :height, :width] * scale
