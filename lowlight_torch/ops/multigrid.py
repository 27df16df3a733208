"""The preconditioner of the illumination's solver: an elimination that keeps to coarser grids.

Picture the matrix as a network, in which links tie pixels to each other and a mass ties each to
zero. Eliminating a pixel, as Gauss would, hands its mass to its neighbours and links them to each
other. A grid is halved in two such steps. With the pixels of each 2x2 cell named

    corner  side
    side    centre

the sides go first, and then the centres. New links that fit no grid take a detour by a neighbour,
which is the only approximation. So the links decide how a coarse result is interpolated, and they
may differ by many orders of magnitude. This follows R. Szeliski, "Locally adapted hierarchical
basis preconditioning", 2006.

Planes are `(N, 1, 1, H, W)`, and the four links of each pixel are `(N, 2, 2, H, W)`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import stage, stencil
from lowlight_torch.ops.products import plus_product

# Where a pixel's four links lead, in rows down and columns right.
Window = tuple[tuple[int, int], ...]
AROUND = ((-1, 0), (0, -1), (0, 1), (1, 0))
_TO_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))
_TO_CENTRES = ((-1, -1), (-1, 0), (0, -1), (0, 0))

_EVEN, _ODD = slice(0, None, 2), slice(1, None, 2)
_CORNERS, _CENTRES = (..., _EVEN, _EVEN), (..., _ODD, _ODD)
_SIDES_IN_ROWS, _SIDES_IN_COLUMNS = (..., _EVEN, _ODD), (..., _ODD, _EVEN)


class Grid(NamedTuple):
    """What it takes to halve one grid. A pixel's pivot is its mass plus its links."""

    links: Tensor
    over_side_pivots: Tensor  # zero at the corners and the centres
    over_centre_pivots: Tensor
    to_corners: Tensor  # each centre's links, over its pivot
    to_centres: Tensor  # the same, as the corners see them


def precondition(r: Tensor, grids: Sequence[Grid], coarsest_mass: Tensor) -> Tensor:
    """Nearly A^-1 r: eliminate, solve on the coarser grids, and substitute back."""
    if not grids:
        return r / coarsest_mass
    grid, even = grids[0], _of_even_size(r)
    sides, centres, corners = _eliminated(even, *grid)
    corners = precondition(corners, grids[1:], coarsest_mass)
    z = _substituted(sides, centres, corners, *grid)
    return z if even is r else z[..., : r.shape[-2], : r.shape[-1]]


@stage(halo=None, compiled_on=("accelerator",))
def _eliminated(r: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
    """The sides hand their residuals on, and then the centres. Gives what each kind then holds."""
    grid = Grid(*tensors)
    sides = grid.over_side_pivots * r
    r = r + linked_sum(grid.links, neighbours(sides, AROUND))
    corners, centres = on_diagonal(r, 0), on_diagonal(r, 1)
    return sides, centres, corners + linked_sum(grid.to_centres, neighbours(centres, _TO_CENTRES))


@stage(halo=None, compiled_on=("accelerator",))
def _substituted(z: Tensor, centres: Tensor, corners: Tensor, *tensors: Tensor) -> Tensor:
    """The solved corners give the centres, and both give the sides. It overwrites `z`."""
    grid = Grid(*tensors)
    from_corners = linked_sum(grid.to_corners, neighbours(corners, _TO_CORNERS))
    z = with_diagonal(z, corners, plus_product(from_corners, grid.over_centre_pivots, centres))
    return plus_product(z, grid.over_side_pivots, linked_sum(grid.links, neighbours(z, AROUND)))


def hierarchy(links: Tensor, halvings: int, *, is_brief: bool = False) -> tuple[list[Grid], Tensor]:
    """The grids of a network of unit masses, and the masses that are left after the last.

    A detour ties a thin line to the regions that it parts, which takes a few iterations to undo. A
    solve that `is_brief` does better with bounded detours, though a long one does worse.
    """
    grids: list[Grid] = []
    mass, zero = torch.ones_like(links[:, :1, :1]), links.new_zeros(())
    for remaining in reversed(range(halvings)):
        mass, links = _of_even_size(mass, 1), _of_even_size(links)
        zeros = zero.expand_as(mass[_CORNERS])
        over_side_pivots = with_diagonal(_over_pivots(mass, links), zeros, zeros)
        mass = mass + linked_sum(links, neighbours(over_side_pivots * mass, AROUND))
        diagonals, straight = _without_sides(links, over_side_pivots, is_brief)

        over_centre_pivots = _over_pivots(mass[_CENTRES], diagonals)
        to_corners = diagonals * over_centre_pivots
        to_centres = _from_the_corners(to_corners)
        mass = mass[_CORNERS] + linked_sum(to_centres, neighbours(mass[_CENTRES], _TO_CENTRES))

        grids.append(Grid(links, over_side_pivots, over_centre_pivots, to_corners, to_centres))
        if remaining:
            links = _without_centres(diagonals, over_centre_pivots, straight)
    return grids, mass


def _without_sides(links: Tensor, over_pivots: Tensor, is_brief: bool) -> tuple[Tensor, Tensor]:
    """The links that eliminating the sides leaves: from centre to corner, and between corners."""
    vertical, horizontal = _opposite_pairs(links)
    # The two kinds of side go together. Each has links a to two corners, and b to two centres.
    a = torch.cat([horizontal[_SIDES_IN_ROWS], vertical[_SIDES_IN_COLUMNS]], 2)
    b = torch.cat([vertical[_SIDES_IN_ROWS], horizontal[_SIDES_IN_COLUMNS]], 2)
    over_pivots = torch.cat([over_pivots[_SIDES_IN_ROWS], over_pivots[_SIDES_IN_COLUMNS]], 2)
    detours = _detours(a, b)
    if is_brief:
        detours = torch.minimum(detours, a * (8 * b.sum(1, keepdim=True)))
    before, after = (plus_product(detours, a, b.movedim(1, 0).unsqueeze(2)) * over_pivots).unbind()
    upper, lower = after[:, :, 0], _shifted(before[:, :, 0], (1, 0))
    left, right = after[:, :, 1], _shifted(before[:, :, 1], (0, 1))
    diagonals = torch.stack([upper, lower], 1) + torch.stack([left, right], 2)
    return diagonals, a[:, :1] * a[:, 1:] * over_pivots


@stage(halo=None, compiled_on=("accelerator",))
def _without_centres(diagonals: Tensor, over_pivots: Tensor, straight: Tensor) -> Tensor:
    """The links of the corners, once the centres are eliminated too."""
    a, b = _opposite_pairs(diagonals)
    by_a, by_b = _detours(torch.cat([a, b], 2), torch.cat([b, a], 2)).split(1, 2)
    ring = plus_product(by_a, a, b.transpose(1, 2)) + by_b.transpose(1, 2)
    top, left = plus_product(straight, ring[:, :1], over_pivots).flatten(1, 2).unbind(1)
    right, bottom = (ring[:, 1:] * over_pivots).flatten(1, 2).unbind(1)
    across, down = top + _shifted(bottom, (-1, 0)), left + _shifted(right, (0, -1))
    return around(across[..., :-1], down[:, :-1])


def _from_the_corners(to_corners: Tensor) -> Tensor:
    """The centres' four links, as the corners at their other ends see them."""
    a, b, c, d = F.pad(to_corners, (1, 0, 1, 0)).flatten(1, 2).unbind(1)
    return _as_links(d[:, :-1, :-1], c[:, :-1, 1:], b[:, 1:, :-1], a[:, 1:, 1:])


def _detours(a: Tensor, b: Tensor) -> Tensor:
    """The link between the ends of the pair `b`, times the pivot, shared out to the ends of `a`.

    The end that is tied more firmly takes most of it. The constants converged best on photos.
    """
    firmness = a**3
    shares = firmness / firmness.sum(1, keepdim=True).clamp_min(torch.finfo(a.dtype).tiny)
    return 0.8 * b[:, :1] * b[:, 1:] * shares


def _opposite_pairs(links: Tensor) -> tuple[Tensor, Tensor]:
    links = links.flatten(1, 2).unsqueeze(2)
    return links[:, ::3], links[:, 1:3]


def _over_pivots(mass: Tensor, links: Tensor) -> Tensor:
    return torch.reciprocal(mass + links.sum((1, 2), keepdim=True))


def around(horizontal: Tensor, vertical: Tensor) -> Tensor:
    """All four links of each pixel, from those between the columns and between the rows."""
    across, down = F.pad(horizontal, (1, 1)), F.pad(vertical, (0, 0, 1, 1))
    return _as_links(down[:, :-1], across[..., :-1], across[..., 1:], down[:, 1:])


def _as_links(*four: Tensor) -> Tensor:
    return torch.stack(four, 1).unflatten(1, (2, 2))


def _of_even_size(x: Tensor, value: float = 0) -> Tensor:
    rows, columns = (int(size) % 2 for size in x.shape[-2:])
    return F.pad(x, (0, columns, 0, rows), value=value) if rows or columns else x


def _shifted(x: Tensor, by: tuple[int, int]) -> Tensor:
    """The pixels that are so many rows down and columns right; zero past the border."""
    rows, columns = by
    return F.pad(x, (-columns, columns, -rows, rows)) if rows or columns else x


@stencil
def on_diagonal(x: Tensor, place: int) -> Tensor:
    """The corners, which are at place 0 of each cell's diagonal, or the centres."""
    return x[..., place::2, place::2]


@stencil
def with_diagonal(x: Tensor, corners: Tensor, centres: Tensor) -> Tensor:
    """The sides of `x`, which it may overwrite, between these corners and centres."""
    x = x.detach()
    x[_CORNERS], x[_CENTRES] = corners, centres
    return x


@stencil
def linked_sum(links: Tensor, values: Tensor) -> Tensor:
    """Each pixel's four values, weighted by its links."""
    return (links * values).sum((1, 2), keepdim=True)


@stencil
def neighbours(x: Tensor, window: Window) -> Tensor:
    """The plane, shifted to each place of the window. That is a parallelogram, so a view serves."""
    count, _, _, height, width = x.shape
    (top, left), second, third, _ = window
    row = width + 2
    steps = [(i - top) * row + j - left for i, j in (third, second)]
    return F.pad(x, (1, 1, 1, 1)).as_strided(
        (count, 2, 2, height, width),
        ((height + 2) * row, *steps, row, 1),
        (top + 1) * row + left + 1,
    )
