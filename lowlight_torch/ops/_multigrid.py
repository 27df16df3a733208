"""Conjugate gradients for (I + sum over axes of D^T diag(links) D) x = b, matrix-free.

Links run from 0.5 to 500, which leaves Jacobi preconditioning needing over a hundred iterations.
A multigrid V-cycle needs about a dozen, whatever the size of the image.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch.ops import _onnx

# Chosen for the most accuracy per kernel launched, on photos.
_GRIDS = 5
_SMOOTHED_GRIDS = 3
_DAMPING = 0.9
_COARSE_LINK_SHARE = 0.7


class _Grid(NamedTuple):
    """One level's matrix: its diagonal, and each pixel's links to its four neighbours.

    Planes are flattened, so that neighbours are plain shifts; no link joins a row to the next.
    """

    size: torch.Size
    diagonal: Tensor
    links: tuple[Tensor, ...]
    relaxation: Tensor
    # Views of one zero-padded buffer: its middle, and that shifted to each neighbour.
    middle: Tensor
    shifted: tuple[Tensor, ...]

    def add_neighbours(self, total: Tensor, x: Tensor, scale: float = 1) -> Tensor:
        """`total` plus `scale` times the linked sum of each pixel's neighbours in `x`."""
        if _onnx.is_exporting():
            return total + _onnx.weighted_shifts(x, _shifts(self.size), self.links) * scale
        self.middle.copy_(x)
        total = torch.addcmul(total, self.links[0], self.shifted[0], value=scale)
        for link, neighbour in zip(self.links[1:], self.shifted[1:], strict=True):
            total.addcmul_(link, neighbour, value=scale)
        return total

    def multiply(self, x: Tensor) -> Tensor:
        return self.add_neighbours(self.diagonal * x, x, -1)


def _shifts(size: torch.Size) -> tuple[int, ...]:
    return -1, 1, -size[1], size[1]


def _grid(mass: Tensor, horizontal: Tensor, vertical: Tensor) -> _Grid:
    size = mass.shape
    across = F.pad(F.pad(horizontal, (0, 1)).flatten(-2), (1, 0))
    down = F.pad(vertical, (0, 0, 1, 1)).flatten(-2)
    links = (across[..., :-1], across[..., 1:], down[..., : -size[1]], down[..., size[1] :])
    diagonal = (mass.flatten() + links[0]).add_(links[1]).add_(links[2]).add_(links[3])
    count = diagonal.shape[-1]
    buffer = diagonal.new_zeros(*diagonal.shape[:-1], count + 2 * size[1])
    middle, *shifted = (buffer.narrow(-1, size[1] + shift, count) for shift in (0, *_shifts(size)))
    return _Grid(size, diagonal, links, _DAMPING / diagonal, middle, tuple(shifted))


def _pair_sums(x: Tensor, dim: int) -> Tensor:
    if x.shape[dim] % 2:
        x = F.pad(x, (0, 1) if dim == -1 else (0, 0, 0, 1))
    pairs = x.unflatten(dim, (x.shape[dim] // 2, 2))
    return pairs.select(dim, 0) + pairs.select(dim, 1)


def _restrict(x: Tensor) -> Tensor:
    return _pair_sums(_pair_sums(x, -2), -1)


def _prolong(x: Tensor, size: torch.Size) -> Tensor:
    planes = x.view(math.prod(x.shape[:-1]), 1, (size[0] + 1) // 2, (size[1] + 1) // 2)
    doubled = F.interpolate(planes, scale_factor=2.0)[..., : size[0], : size[1]]
    return doubled.reshape(*x.shape[:-1], size[0] * size[1])


def _hierarchy(mass: Tensor, horizontal: Tensor, vertical: Tensor) -> list[_Grid]:
    """Merge 2x2 cells; a coarse link is a share of the sum of the fine links that cross it."""
    grids = [_grid(mass, horizontal, vertical)]
    while len(grids) < _GRIDS and max(mass.shape[-2:]) > 1:
        mass = _restrict(mass)
        horizontal = _pair_sums(horizontal[..., 1::2], -2).mul_(_COARSE_LINK_SHARE)
        vertical = _pair_sums(vertical[..., 1::2, :], -1).mul_(_COARSE_LINK_SHARE)
        grids.append(_grid(mass, horizontal, vertical))
    return grids


def _v_cycle(grids: list[_Grid], b: Tensor, depth: int = 0) -> Tensor:
    """An approximate solve: a damped Jacobi sweep before and after a coarse correction.

    The coarsest grids only add up their diagonal estimates, which takes a third of the kernels.
    """
    grid = grids[depth]
    x = grid.relaxation * b
    if depth + 1 == len(grids):
        return x

    def correction(residual: Tensor) -> Tensor:
        coarse = _restrict(residual.view(*b.shape[:-1], *grid.size)).flatten(-2)
        return _prolong(_v_cycle(grids, coarse, depth + 1), grid.size)

    if depth >= _SMOOTHED_GRIDS:
        return x.add_(correction(b))
    kept = 1 - _DAMPING
    residual = grid.add_neighbours(b, x, 1 / kept)  # (b - A x) / kept
    x.add_(correction(residual), alpha=kept)
    return grid.add_neighbours(b, x).mul_(grid.relaxation).add_(x, alpha=kept)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def conjugate_gradients(
    b: Tensor, horizontal: Tensor, vertical: Tensor, iterations: int, start_at_b: bool
) -> Tensor:
    """Solve for each plane of `b`, starting from `b` itself or from zero."""
    grids = _hierarchy(b.new_ones(b.shape[-2:]), horizontal, vertical)
    # Scaled to size one, a faint gradient is solved as exactly as a bright image, and the only
    # guard needed is against the 0 / 0 of a plane that has converged.
    tiny = torch.finfo(b.dtype).tiny
    b = b.flatten(-2)
    scale = b.abs().amax(-1, keepdim=True).clamp_min_(tiny)
    residual = b / scale
    x, direction, energy = torch.zeros_like(b), torch.zeros_like(b), torch.ones_like(scale)
    if start_at_b:
        x, residual = residual, residual - grids[0].multiply(residual)
    for _ in range(iterations):
        guess = _v_cycle(grids, residual)
        previous, energy = energy, _dot(residual, guess)
        direction = guess.addcmul_(direction, energy / previous.clamp_min(tiny))
        change = grids[0].multiply(direction)
        length = energy / _dot(direction, change).clamp_min_(tiny)
        x.addcmul_(direction, length)
        residual.addcmul_(change, length, value=-1)
    return x.mul_(scale).unflatten(-1, grids[0].size)
