"""Following the motion between two noisy frames of one exposure, tile by tile.

A search on a thumbnail finds the camera's shift. Lucas and Kanade's (1981) steps then refine it for
each tile, coarse to fine. A flow is `(..., 2, rows, columns)`: for each tile, how many pixels
further down and across the other frame shows it. Every step is smooth, so it has a gradient.

`registration.py` does not serve: it copes with unequal exposures, and is far too slow for video.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import linear
from lowlight_torch.ops.borders import extended
from lowlight_torch.ops.cells import CELL, FLAT, cell_means, grey, neighbourhood, spread
from lowlight_torch.ops.fusion import weighted_sum
from lowlight_torch.ops.pyramid import down
from lowlight_torch.ops.statistics import image_mean

TILE = 8  # in the pixels of each level
# The thumbnail's shorter side is at least this, and it is searched this many pixels either way.
_THUMBNAIL_SIDE, _MAX_SHIFT = 24, 4
_CERTAINTY = 200  # a shift that fits worse by one part in this many gets 1 / e of the say
_TOLL = 0.05  # Each pixel of a shift must fit better by this share, or noise would move a wall.
# A difference across two pixels understates the slope of fine texture, so steps would overshoot.
_SLOPE_GAIN = 1.2
# A running mean is interpolated again and again, so the cubic bends this much more, to blur less.
_SHARPNESS = 1.3
# No tile counts as fitting better than this share of its slopes, so a caption cannot rule.
_LEAST_MISFIT = 0.1
# How strongly a tile follows the whole frame, and stays where it is. Pure noise pulls with 0.2.
_STIFFNESS, _DAMPING = 0.6, 0.02


def find_flow(fixed: Tensor, other: Tensor, shrinking: int, *, is_quick: bool = False) -> Tensor:
    """The flow between two frames, given as `(..., 1, h, w)` means of cells of this side.

    Its tiles are `TILE` times that side. A quick one, for video, searches a pixel less far and
    leaves out the last step.
    """
    pyramid = [torch.cat([fixed, other], -3)]
    while min(pyramid[-1].shape[-2:]) >= 2 * _THUMBNAIL_SIDE:
        pyramid.append(down(pyramid[-1]))
    flow = _stepped(*_best_shift(pyramid[-1], _MAX_SHIFT - 1 if is_quick else _MAX_SHIFT))
    for level in pyramid[-2::-1]:
        flow = 2 * neighbourhood(spread(flow, level[..., ::TILE, ::TILE], 2))
        flow = _refined(flow, level)
    return (flow if is_quick else _refined(flow, pyramid[0])) * shrinking


def _best_shift(pair: Tensor, max_shift: int) -> tuple[Tensor, Tensor, Tensor]:
    """The shift that suits the most of the frame, the fixed frame, and the other one, shifted.

    By the logarithm, no lamp outvotes the rest.
    """
    (fixed, others), count = pair.unbind(-3), 2 * max_shift + 1
    for dim in (-1, -2):
        wider = extended(others, dim, [0] * max_shift, [-1] * max_shift)
        windows = [wider.narrow(dim, start, fixed.shape[dim]) for start in range(count)]
        others = torch.stack(windows, pair.ndim - 3)
    misfits = cell_means((others - fixed[..., None, None, :, :]).square())
    shifts = _places(count, pair) - max_shift
    tolls = _TOLL * shifts.abs()
    costs = (misfits + FLAT).log().mean((-2, -1)) + tolls + tolls[:, None]
    shares = (-_CERTAINTY * costs).flatten(-2).softmax(-1).view_as(costs)
    shift = (torch.stack([shares.sum(-1), shares.sum(-2)], -2) * shifts).sum(-1)
    moved = (others * shares[..., None, None]).flatten(-4, -3).sum(-3, keepdim=True)
    return shift[..., None, None], fixed[..., None, :, :], moved


def _refined(flow: Tensor, pair: Tensor) -> Tensor:
    fixed, other = pair.split(1, -3)
    return _stepped(flow, fixed, Shift.by(flow, TILE, other).of(other))


def _stepped(flow: Tensor, fixed: Tensor, moved: Tensor) -> Tensor:
    """One step, in which each tile's equations are pooled with its neighbours' and the frame's."""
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

    # Each tile's pixels lie in one line, since a CPU is slow at many short ones.
    # One spare row makes up for what filtering takes off the end of that line.
    y: Tensor  # the first pixel of each row that is read, `(..., 1, rows, columns, tile + 4, 1)`
    x: Tensor  # the columns that are read, `(..., 1, rows, columns, 1, tile + 3)`
    down: Tensor  # the weights of four neighbours, `(..., 1, 4, rows, columns, 1)`
    across: Tensor

    @staticmethod
    def by(flow: Tensor, tile: int, like: Tensor) -> "Shift":
        height, width = like.shape[-2:]
        flow = flow.nan_to_num()
        whole, span = flow.detach().floor(), _places(tile + 4, flow) - 1
        y, x = ((whole + _corners(flow, tile))[..., None] + span).split(1, -4)
        y, x = y.clamp(0, height - 1).long() * width, x[..., :-1].clamp(0, width - 1).long()
        weights = _cubic_weights((flow - whole)[..., None, :, :, None])
        return Shift(y[..., None], x[..., None, :], *weights.split(1, -5))

    def of(self, image: Tensor) -> Tensor:
        index, side = (self.y + self.x).flatten(-2), self.x.shape[-1]
        tiles = image.flatten(-2).gather(-1, index.flatten(-3).expand(*image.shape[:-2], -1))
        tiles = tiles.unflatten(-1, index.shape[-3:])
        for step, weights in ((side, self.down), (1, self.across)):
            tiles = weighted_sum(_four_windows(tiles, step), weights)
        tile = side - 3
        tiles = tiles[..., : tile * side].unflatten(-1, (tile, side))[..., :tile].transpose(-3, -2)
        return tiles.flatten(-4, -3).flatten(-2)[..., : image.shape[-2], : image.shape[-1]]


def _four_windows(x: Tensor, step: int) -> Tensor:
    """Views of each line that start `step` apart, in dimension -4."""

    def apply(x: Tensor) -> Tensor:
        return x.unfold(-1, x.shape[-1] - 3 * step, step).movedim(-2, -4)

    def transpose(grad: Tensor) -> Tensor:  # That of `unfold` has no rule for `vmap`.
        parts = [F.pad(x, (n * step, (3 - n) * step)) for n, x in enumerate(grad.unbind(-4))]
        return sum(parts[1:], parts[0])

    return linear(x, apply, transpose)


def _cubic_weights(t: Tensor) -> Tensor:
    """Keys's, for a place `t` of the way from the second of four pixels to the third.

    Unlike a function of the distance, they have a true gradient at a whole pixel too.
    """
    u = 1 - t
    bend = _SHARPNESS / 2 * t * u
    return torch.cat([-bend * u, u + bend * (2 - 3 * t), t + bend * (2 - 3 * u), -bend * t], -4)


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
