"""Following the motion between two noisy frames of one exposure, tile by tile.

A search on a thumbnail finds the camera's shift. Lucas and Kanade's (1981) steps then refine it for
each tile, coarse to fine. A flow is `(B, 2, rows, columns)`: for each tile, how many pixels
further down and across the other frame shows it. Every step is smooth, so it has a gradient.

`alignment.py` does not serve: it copes with unequal exposures, and is far too slow for video.
"""

from typing import Any

import torch
from torch import Tensor

from lowlight_torch._kernels import Window, formula, kernel
from lowlight_torch._registration.tile_shift import shifted
from lowlight_torch._runtime import Setting, constant
from lowlight_torch.ops._borders import extended
from lowlight_torch.ops._cells import (
    CELL,
    FLAT,
    at_pixels,
    cell_means,
    margins,
    neighbourhood,
    whole_cells,
)
from lowlight_torch.ops._statistics import block_means, image_mean
from lowlight_torch.ops.color import channels, joined
from lowlight_torch.ops.pyramid import down

TILE = 8  # in the pixels of each level
# The thumbnail's shorter side is at least this, and it is searched this many pixels either way.
_THUMBNAIL_SIDE, REACH = 24, 4
_CERTAINTY = 200  # a shift that fits worse by one part in this many gets 1 / e of the say
_TOLL = 0.05  # Each pixel of a shift must fit better by this share, or noise would move a wall.
# A difference across two pixels understates the slope of fine texture, so steps would overshoot.
_SLOPE_GAIN = 1.2
# No tile counts as fitting better than this share of its slopes, so a caption cannot rule.
_LEAST_MISFIT = 0.1
# How strongly a tile follows the whole frame, and stays where it is. Pure noise pulls with 0.2.
_STIFFNESS, _DAMPING = 0.6, 0.02


def pyramid_of(greys: Tensor) -> list[Tensor]:
    """Ever smaller copies of `(..., 1, h, w)`, down to the thumbnail that is searched."""
    pyramid = [greys]
    while min(pyramid[-1].shape[-2:]) >= 2 * _THUMBNAIL_SIDE:
        pyramid.append(down(pyramid[-1]))
    return pyramid


def find_flow(
    fixed: list[Tensor], other: list[Tensor], shrinking: int, *, is_quick: bool = False
) -> Tensor:
    """The flow between two frames, given as pyramids of `(B, 1, h, w)` means of cells of this side.

    Its tiles are `TILE` times that side. A quick one, for video, searches a pixel less far and
    leaves out the last step.
    """
    shift = _best_shift(fixed[-1], other[-1], REACH - 1 if is_quick else REACH)
    flow = shift.expand(-1, -1, *fixed[-1][..., ::TILE, ::TILE].shape[-2:])
    for level in reversed(range(len(fixed))):
        if level < len(fixed) - 1:
            flow = neighbourhood(at_pixels(flow, fixed[level][..., ::TILE, ::TILE], 2))
        if level == 0 and not is_quick:
            flow = _refined(flow, fixed[0], other[0], 1)
        flow = _refined(flow, fixed[level], other[level], 2 if level else shrinking)
    return flow


def _squared_difference(first: Tensor, second: Tensor) -> Tensor:
    return torch.square(second - first)


def _cost(misfit: Tensor) -> Tensor:
    """By the logarithm, no lamp outvotes the rest."""
    return torch.log(misfit + FLAT)


@kernel("motion.try_shifts", extra=(CELL, _squared_difference, _cost))
def shift_costs(fixed: Tensor, other: Tensor, reach: int) -> Tensor:
    """How badly `other` fits under each shift by whole pixels, as `(B, 1, downs, acrosses)`."""
    for dim in (-1, -2):
        wider = extended(other, dim, [0] * reach, [-1] * reach)
        windows = [wider.narrow(dim, start, fixed.shape[dim]) for start in range(2 * reach + 1)]
        other = torch.stack(windows, 2)
    misfits = cell_means(_squared_difference(fixed[:, :, None, None], other), CELL)
    return _cost(misfits).mean((-2, -1))


def _best_shift(fixed: Tensor, other: Tensor, reach: int) -> Tensor:
    """The shift that suits the most of the frame, as `(B, 2, 1, 1)`."""
    costs, across = shift_costs(fixed, other, reach), constant((_steps(reach),), fixed)
    shares = _merits(costs, across.mT, across).flatten(-2).softmax(-1).view_as(costs)
    return _votes(shares, across.mT, across).sum((-2, -1), keepdim=True)


def _steps(reach: int) -> tuple[int, ...]:
    return tuple(range(-reach, reach + 1))


@formula(1)
def _merits(costs: Tensor, down: Tensor, across: Tensor) -> Tensor:
    return -_CERTAINTY * (costs + _TOLL * (torch.abs(down) + torch.abs(across)))


@formula(2)
def _votes(shares: Tensor, down: Tensor, across: Tensor) -> Tensor:
    return joined(shares * down, shares * across)


def _refined(flow: Tensor, fixed: Tensor, other: Tensor, scale: int) -> Tensor:
    """One step, in which each tile's equations are pooled with its neighbours' and the frame's.

    The result counts pixels that are `scale` times smaller.
    """
    moments = _moments(fixed, shifted(other, flow, TILE))
    yy, xx, xy, ye, xe = channels(moments, 5)
    squares, products = image_mean(moments).split([2, 3], -3)
    return _solved(flow, yy, xx, xy, ye, xe, squares, products, scale)


def _products(down: Tensor, across: Tensor, e: Tensor) -> Any:
    """From the steps in the sum of both frames over two pixels, and from their difference."""
    y, x = down * (_SLOPE_GAIN / 4), across * (_SLOPE_GAIN / 4)
    return y * y, x * x, x * y, y * e, x * e, e * e


def _weight(yy: Tensor, xx: Tensor, misfit: Tensor) -> Tensor:
    return 1 / (misfit + _LEAST_MISFIT / 2 * (yy + xx) + FLAT)


@kernel("motion.moments", extra=(TILE, _products, _weight))
def _moments(fixed: Tensor, moved: Tensor) -> Tensor:
    """Each tile's five sums, which count for less the worse it fits."""
    fixed, moved = whole_cells(fixed, TILE), whole_cells(moved, TILE)
    both = fixed + moved
    products = _products(_step_over(both, -2), _step_over(both, -1), fixed - moved)
    *means, misfit = (block_means(x, TILE) for x in products)
    return torch.cat(means, -3) * _weight(means[0], means[1], misfit)


def _step_over(x: Tensor, dim: int) -> Tensor:
    x, size = extended(x, dim, [0], [-1]), x.shape[dim]
    return x.narrow(dim, 2, size) - x.narrow(dim, 0, size)


@formula(2)
def _solved(
    flow: Tensor,
    tile_yy: Window,
    tile_xx: Window,
    tile_xy: Window,
    tile_ye: Window,
    tile_xe: Window,
    frame_squares: Tensor,
    frame_products: Tensor,
    scale: Setting,
) -> Tensor:
    yy, xx = channels(frame_squares, 2)
    xy, ye, xe = channels(frame_products, 3)
    pull = _STIFFNESS / ((yy + xx) / 2 + _DAMPING)
    yy = neighbourhood(tile_yy) + pull * yy + _DAMPING
    xx = neighbourhood(tile_xx) + pull * xx + _DAMPING
    xy = neighbourhood(tile_xy) + pull * xy
    ye, xe = neighbourhood(tile_ye) + pull * ye, neighbourhood(tile_xe) + pull * xe
    return (flow + joined(xx * ye - xy * xe, yy * xe - xy * ye) / (xx * yy - xy * xy)) * scale


def overhang(down: Tensor, across: Tensor, cells: Window) -> Tensor:
    """By how many pixels each cell's flow reaches outside the image. Formulas may call it."""
    above, below, left, right = margins(cells)
    vertical = torch.relu(-CELL * above - down) + torch.relu(down - CELL * below)
    return vertical + torch.relu(-CELL * left - across) + torch.relu(across - CELL * right)
