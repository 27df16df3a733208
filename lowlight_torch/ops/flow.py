"""Following the motion between two noisy frames of one exposure, tile by tile.

A search on a thumbnail finds the camera's shift. Lucas and Kanade's (1981) steps then refine it for
each tile, coarse to fine. A flow is `(..., 2, rows, columns)`: for each tile, how many pixels
further down and across the other frame shows it. Every step is smooth, so it has a gradient.

`registration.py` does not serve: it copes with unequal exposures, and is far too slow for video.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._runtime import extended
from lowlight_torch.ops.cells import CELL, FLAT, cell_means, grey, neighbourhood, spread
from lowlight_torch.ops.pyramid import down
from lowlight_torch.ops.resampling import keys
from lowlight_torch.ops.statistics import image_mean

TILE = 8  # in the pixels of each level
# The thumbnail's shorter side is at least this, and it is searched this many pixels either way.
_THUMBNAIL_SIDE, _REACH = 24, 4
_CERTAINTY = 200  # a shift that fits worse by one part in this many gets 1 / e of the say
# A difference across two pixels understates the slope of fine texture, so steps would overshoot.
_SLOPE_GAIN = 1.2
# A running mean is interpolated again and again, so the cubic bends this much more, to blur less.
_SHARPNESS = 1.3
# No tile counts as fitting better than this share of its slopes, so a caption cannot rule.
_LEAST_MISFIT = 0.1
# How strongly a tile follows the whole frame, and stays where it is. Pure noise pulls with 0.2.
_STIFFNESS, _DAMPING = 0.6, 0.02


def find_flow(fixed: Tensor, other: Tensor, shrinking: int) -> Tensor:
    """The flow between two frames, given as `(..., 1, h, w)` means of cells of this side.

    Its tiles are `TILE` times that side.
    """
    pyramid = [torch.cat([fixed, other], -3)]
    while min(pyramid[-1].shape[-2:]) >= 2 * _THUMBNAIL_SIDE:
        pyramid.append(down(pyramid[-1]))
    flow = _best_shift(pyramid[-1]).expand_as(pyramid[-1][..., ::TILE, ::TILE])
    for level, finer in pairwise(pyramid[::-1]):
        flow = 2 * neighbourhood(spread(_refined(flow, level), finer[..., ::TILE, ::TILE], 2))
    return _refined(_refined(flow, pyramid[0]), pyramid[0]) * shrinking


def _best_shift(pair: Tensor) -> Tensor:
    """The shift that suits the most of the frame. By the logarithm, no lamp outvotes the rest."""
    fixed, others = pair.unbind(-3)
    for dim in (-1, -2):
        others = extended(others, dim, [0] * _REACH, [-1] * _REACH)
        others = torch.stack(_windows(others, dim, 2 * _REACH + 1), pair.ndim - 3)
    misfits = cell_means((others - fixed[..., None, None, :, :]).square())
    costs = (misfits + FLAT).log().mean((-2, -1))
    shares = (-_CERTAINTY * costs).flatten(-2).softmax(-1).view_as(costs)
    shifts = _places(2 * _REACH + 1, pair) - _REACH
    return (torch.stack([shares.sum(-1), shares.sum(-2)], -2) * shifts).sum(-1)[..., None, None]


def _refined(flow: Tensor, pair: Tensor) -> Tensor:
    """One step, in which each tile's equations are pooled with its neighbours' and the frame's."""
    fixed, other = pair.split(1, -3)
    moved = Shift.by(flow, TILE, other).of(other)
    e = fixed - moved
    y, x = (_slope(moved + e / 2, dim) for dim in (-2, -1))
    products = torch.cat([y * y, x * x, x * y, y * e, x * e, e * e], -3)
    moments, misfit = cell_means(products, TILE).split([5, 1], -3)
    moments = moments / (misfit + _LEAST_MISFIT * _steepness(moments) + FLAT)
    whole = image_mean(moments)
    pooled = neighbourhood(moments) + whole * (_STIFFNESS / (_steepness(whole) + _DAMPING))
    yy, xx, xy, ye, xe = pooled.split(1, -3)
    yy, xx = yy + _DAMPING, xx + _DAMPING
    return flow + torch.cat([xx * ye - xy * xe, yy * xe - xy * ye], -3) / (xx * yy - xy * xy)


def _slope(x: Tensor, dim: int) -> Tensor:
    x, size = extended(x, dim, [0], [-1]), x.shape[dim]
    return (x.narrow(dim, 2, size) - x.narrow(dim, 0, size)) * (_SLOPE_GAIN / 2)


def _steepness(moments: Tensor) -> Tensor:
    return grey(moments[..., :2, :, :])


class Shift(NamedTuple):
    """Fetches each tile of an image from where a flow says, by bicubic interpolation.

    A tile is read once and then filtered as a whole, which is several times as fast as sampling
    each pixel. `grid_sample` also lacks a deterministic backward pass.
    """

    # Each is shaped to broadcast against the tiles, `(..., C, rows, side, columns, side)`.
    y: Tensor  # the first pixel of each row that is read
    x: Tensor
    down: Tensor  # the weights of four neighbours, in one more dimension
    across: Tensor

    @staticmethod
    def by(flow: Tensor, tile: int, like: Tensor) -> "Shift":
        height, width = like.shape[-2:]
        flow = flow.nan_to_num()
        whole, span = flow.detach().floor(), _places(tile + 3, flow) - 1
        top, left = (whole + _corners(flow, tile))[..., None, :, None].split(1, -5)
        y = (top + span[:, None, None]).clamp(0, height - 1).long()
        x = (left + span).clamp(0, width - 1).long()
        distances = (flow - whole)[..., None, None, :, None] - span[:4, None, None, None]
        return Shift(y * width, x, *_kernel(distances.abs()).split(1, -6))

    def of(self, image: Tensor) -> Tensor:
        index = self.y + self.x
        tiles = image.flatten(-2).gather(-1, index.flatten(-4).expand(*image.shape[:-2], -1))
        tiles = tiles.unflatten(-1, index.shape[-4:])
        for dim, weights in ((-3, self.down), (-1, self.across)):
            tiles = _sum_of_products(_windows(tiles, dim, 4), weights.unbind(-4))
        return tiles.flatten(-4, -3).flatten(-2)[..., : image.shape[-2], : image.shape[-1]]


def _windows(x: Tensor, dim: int, count: int) -> list[Tensor]:
    """Views that each start one further along. `unfold` has no backward pass under `vmap`."""
    return [x.narrow(dim, start, x.shape[dim] - count + 1) for start in range(count)]


def _sum_of_products(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    total = first[0] * second[0]
    for a, b in zip(first[1:], second[1:], strict=True):
        total = torch.addcmul(total, a, b)
    return total


def _kernel(distance: Tensor) -> Tensor:
    return (1 - distance).relu().lerp(keys(distance), _SHARPNESS)


def overhang(flow: Tensor, tile: int, cells: Tensor) -> Tensor:
    """For each of an image's cells, by how many pixels the flow reaches outside the image."""
    flow, first = spread(flow, cells, tile // CELL), _corners(cells, CELL)
    room = first[:, -1:, -1:] - first
    return ((-first - flow).relu() + (flow - room).relu()).sum(-3, keepdim=True)


def _corners(grid: Tensor, side: int) -> Tensor:
    """The first row and column of each square, as `(2, rows, columns)`."""
    rows, columns = (_places(count, grid) * side for count in grid.shape[-2:])
    return torch.stack(torch.broadcast_tensors(rows[:, None], columns))


def _places(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)
