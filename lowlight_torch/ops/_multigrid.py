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

Planes are `(N, 1, 1, H, W)`, and the four links of each pixel are `(N, 2, 2, H, W)`. They are split
and never sliced, since the ONNX optimiser compares every pair of slices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import stencil
from lowlight_torch.ops._products import plus_product

# Where a pixel's four links lead, in rows down and columns right.
Window = tuple[tuple[int, int], ...]
AROUND = ((-1, 0), (0, -1), (0, 1), (1, 0))
_TO_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))
_TO_CENTRES = ((-1, -1), (-1, 0), (0, -1), (0, 0))

# The row and the column of each kind of pixel in its cell.
_CORNER, _SIDE_IN_ROW, _SIDE_IN_COLUMN, _CENTRE = _TO_CORNERS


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
    grid = grids[0]
    sides, centres, corners = _eliminated(_of_even_size(r), *grid)
    corners = precondition(corners, grids[1:], coarsest_mass)
    return _of_size(_substituted(sides, centres, corners, *grid), r.shape)


def _eliminated(r: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
    """The sides hand their residuals on, and then the centres. Gives what each kind then holds."""
    grid = Grid(*tensors)
    sides = grid.over_side_pivots * r
    r = r + linked_sum(grid.links, neighbours(sides, AROUND))
    corners, centres = in_cells(r, _CORNER), in_cells(r, _CENTRE)
    return sides, centres, corners + linked_sum(grid.to_centres, neighbours(centres, _TO_CENTRES))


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
    mass, zero = torch.ones_like(_four(links)[0]), links.new_zeros(())
    for remaining in reversed(range(halvings)):
        mass, links = _of_even_size(mass, 1), _of_even_size(links)
        zeros = zero.expand_as(in_cells(mass, _CORNER))
        over_side_pivots = with_diagonal(_over_pivots(mass, links), zeros, zeros)
        mass = mass + linked_sum(links, neighbours(over_side_pivots * mass, AROUND))
        diagonals, straight = _without_sides(links, over_side_pivots, is_brief)

        corners, centres = in_cells(mass, _CORNER), in_cells(mass, _CENTRE)
        over_centre_pivots = _over_pivots(centres, diagonals)
        to_corners = diagonals * over_centre_pivots
        to_centres = _from_the_corners(to_corners)
        mass = corners + linked_sum(to_centres, neighbours(centres, _TO_CENTRES))

        grids.append(Grid(links, over_side_pivots, over_centre_pivots, to_corners, to_centres))
        if remaining:
            links = _without_centres(diagonals, over_centre_pivots, straight)
    return grids, mass


def _without_sides(links: Tensor, over_pivots: Tensor, is_brief: bool) -> tuple[Tensor, Tensor]:
    """The links that eliminating the sides leaves: from centre to corner, and between corners."""
    # The two kinds of side go together. Each has links a to two corners, and b to two centres.
    kinds = _SIDE_IN_ROW, _SIDE_IN_COLUMN
    up, left, right, down = zip(*(_four(in_cells(links, kind)) for kind in kinds), strict=True)
    a, b = (
        _as_links(left[0], up[1], right[0], down[1]),
        _as_links(up[0], left[1], down[0], right[1]),
    )
    over_pivots = torch.cat([in_cells(over_pivots, kind) for kind in kinds], 2)
    detours = _detours(a, b)
    if is_brief:
        detours = torch.minimum(detours, a * (8 * b.sum(1, keepdim=True)))
    new = plus_product(detours, a, b.movedim(1, 0).unsqueeze(2)) * over_pivots
    upper, lower = new[1, :, :, 0], _shifted(new[0, :, :, 0], (1, 0))
    first, second = new[1, :, :, 1], _shifted(new[0, :, :, 1], (0, 1))
    diagonals = torch.stack([upper, lower], 1) + torch.stack([first, second], 2)
    return diagonals, _both(a) * over_pivots


def _without_centres(diagonals: Tensor, over_pivots: Tensor, straight: Tensor) -> Tensor:
    """The links of the corners, once the centres are eliminated too."""
    p, q, r, s = _four(diagonals)
    pairs = _as_links(p, q, s, r)  # The links a lie along one diagonal, and b along the other.
    (a, b), (by_a, by_b) = pairs.split(1, 2), _detours(pairs, _as_links(q, p, r, s)).split(1, 2)
    near, far = (plus_product(by_a, a, b.transpose(1, 2)) + by_b.transpose(1, 2)).split(1, 1)
    top, left = plus_product(straight, near, over_pivots).split(1, 2)
    right, bottom = (far * over_pivots).split(1, 2)
    return four_links(top + _shifted(bottom, (-1, 0)), left + _shifted(right, (0, -1)))


def _from_the_corners(to_corners: Tensor) -> Tensor:
    """The centres' four links, as the corners at their other ends see them."""
    seen = neighbours(to_corners.flatten(0, 2)[:, None, None], _TO_CENTRES)
    links = seen.unflatten(0, (to_corners.shape[0], 4)).split(1, 1)[::-1]
    return _as_links(*(x[:, :, i, j, None] for x, (i, j) in zip(links, _TO_CORNERS, strict=True)))


def _detours(a: Tensor, b: Tensor) -> Tensor:
    """The link between the ends of the pair `b`, times the pivot, shared out to the ends of `a`.

    The end that is tied more firmly takes most of it. The constants converged best on photos.
    """
    firmness = a**3
    shares = firmness / firmness.sum(1, keepdim=True).clamp_min(torch.finfo(a.dtype).tiny)
    return 0.8 * _both(b) * shares


def _both(pair: Tensor) -> Tensor:
    return torch.mul(*pair.split(1, 1))


def _over_pivots(mass: Tensor, links: Tensor) -> Tensor:
    return torch.reciprocal(mass + links.sum((1, 2), keepdim=True))


def four_links(right: Tensor, down: Tensor) -> Tensor:
    """All four links of each pixel, from two planes that are zero where they lead outside."""
    return _as_links(_shifted(down, (-1, 0)), _shifted(right, (0, -1)), right, down)


def _as_links(*four: Tensor) -> Tensor:
    return torch.cat(four, 2).squeeze(1).unflatten(1, (2, 2))


def _four(links: Tensor) -> Sequence[Tensor]:
    return links.flatten(1, 2).unsqueeze(1).split(1, 2)


def _of_even_size(x: Tensor, value: float = 0) -> Tensor:
    rows, columns = (int(size) % 2 for size in x.shape[-2:])
    return F.pad(x, (0, columns, 0, rows), value=value) if rows or columns else x


def _of_size(x: Tensor, shape: torch.Size) -> Tensor:
    """Without what `_of_even_size` added to planes of that shape."""
    for dim in (-2, -1):
        if (size := int(shape[dim])) % 2:
            x = x.split([size, 1], dim)[0]
    return x


def _shifted(x: Tensor, by: tuple[int, int]) -> Tensor:
    """The pixels that are so many rows down and columns right; zero past the border."""
    rows, columns = by
    return F.pad(x, (-columns, columns, -rows, rows)) if rows or columns else x


@stencil
def in_cells(x: Tensor, place: tuple[int, int]) -> Tensor:
    """The pixel at this place in each cell."""
    return x[..., place[0] :: 2, place[1] :: 2]


@stencil
def with_diagonal(x: Tensor, corners: Tensor, centres: Tensor) -> Tensor:
    """The sides of `x`, which it may overwrite, between these corners and centres."""
    x = x.detach()
    x[..., ::2, ::2], x[..., 1::2, 1::2] = corners, centres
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
