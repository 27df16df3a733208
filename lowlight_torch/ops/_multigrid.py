"""Conjugate gradients for (I + sum over axes of D^T diag(links) D) x = b, matrix-free.

Links run from 0.5 to 500, which leaves Jacobi preconditioning needing over a hundred iterations.
A multigrid V-cycle needs about ten, whatever the size of the image.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

GRIDS = 5
DAMPING = 0.8
COARSE = 0.5
BOOST = 1.0


class _Grid(NamedTuple):
    """One level's matrix: its diagonal, and each pixel's links to its four neighbours."""

    diagonal: Tensor
    links: tuple[Tensor, ...]
    relaxation: Tensor

    def add_neighbours(self, total: Tensor, x: Tensor, sign: int = 1) -> Tensor:
        """`total` plus the linked sum of each pixel's neighbours in `x`."""
        x = F.pad(x, (1, 1, 1, 1))
        neighbours = (x[..., 1:-1, :-2], x[..., 1:-1, 2:], x[..., :-2, 1:-1], x[..., 2:, 1:-1])
        total = torch.addcmul(total, self.links[0], neighbours[0], value=sign)
        for link, neighbour in zip(self.links[1:], neighbours[1:], strict=True):
            total.addcmul_(link, neighbour, value=sign)
        return total

    def multiply(self, x: Tensor) -> Tensor:
        return self.add_neighbours(self.diagonal * x, x, -1)


def _grid(mass: Tensor, horizontal: Tensor, vertical: Tensor) -> _Grid:
    across, down = F.pad(horizontal, (1, 1)), F.pad(vertical, (0, 0, 1, 1))
    links = (across[..., :-1], across[..., 1:], down[..., :-1, :], down[..., 1:, :])
    diagonal = (mass + links[0]).add_(links[1]).add_(links[2]).add_(links[3])
    return _Grid(diagonal, links, DAMPING / diagonal)


def _pair_sums(x: Tensor, dim: int) -> Tensor:
    if x.shape[dim] % 2:
        x = F.pad(x, (0, 1) if dim == -1 else (0, 0, 0, 1))
    return torch.add(*x.unflatten(dim, (x.shape[dim] // 2, 2)).unbind(dim))


def _restrict(x: Tensor) -> Tensor:
    return _pair_sums(_pair_sums(x, -2), -1)


def _prolong(x: Tensor, like: Tensor) -> Tensor:
    for dim in (-1, -2):
        x = torch.stack([x, x], dim).flatten(dim - 1, dim).narrow(dim, 0, like.shape[dim])
    return x


def _hierarchy(mass: Tensor, horizontal: Tensor, vertical: Tensor) -> list[_Grid]:
    """Merge 2x2 cells; a coarse link is half the sum of the fine links that cross it."""
    grids = [_grid(mass, horizontal, vertical)]
    while len(grids) < GRIDS and max(mass.shape[-2:]) > 1:
        mass = _restrict(mass)
        horizontal = _pair_sums(horizontal[..., 1::2], -2).mul_(COARSE)
        vertical = _pair_sums(vertical[..., 1::2, :], -1).mul_(COARSE)
        grids.append(_grid(mass, horizontal, vertical))
    return grids


def _v_cycle(grids: list[_Grid], b: Tensor) -> Tensor:
    """An approximate solve: a damped Jacobi sweep before and after a coarse correction."""
    grid, *coarser = grids
    x = grid.relaxation * b
    if coarser:
        residual = grid.add_neighbours(b, x).sub_(b, alpha=DAMPING)
        x.add_(_prolong(_v_cycle(coarser, _restrict(residual)), x), alpha=BOOST)
    return x.mul_(1 - DAMPING).addcmul_(grid.relaxation, grid.add_neighbours(b, x / (1 - DAMPING)))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def conjugate_gradients(b: Tensor, horizontal: Tensor, vertical: Tensor, iterations: int) -> Tensor:
    """Solve for each plane of `b`."""
    grids = _hierarchy(b.new_ones(b.shape[-2:]), horizontal, vertical)
    # Scaled to size one, a faint gradient is solved as exactly as a bright image, and the only
    # guard needed is against the 0 / 0 of a plane that has converged.
    tiny = torch.finfo(b.dtype).tiny
    scale = b.abs().amax((-2, -1), keepdim=True).clamp_min_(tiny)
    residual = b / scale
    x, direction, energy = torch.zeros_like(b), torch.zeros_like(b), torch.ones_like(scale)
    for _ in range(iterations):
        guess = _v_cycle(grids, residual)
        previous, energy = energy, _dot(residual, guess)
        direction = guess.addcmul_(direction, energy / previous.clamp_min(tiny))
        change = grids[0].multiply(direction)
        length = energy / _dot(direction, change).clamp_min_(tiny)
        x.addcmul_(direction, length)
        residual.addcmul_(change, length, value=-1)
    return x.mul_(scale)
