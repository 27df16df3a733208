"""Following the motion between two noisy frames of one exposure, tile by tile.

A search on a thumbnail finds the camera's shift. Lucas and Kanade's (1981) steps then refine it for
each tile, coarse to fine. A flow is `(..., 2, rows, columns)`: for each tile, how many pixels
further down and across the other frame shows it. Every step is smooth, so it has a gradient.

`registration.py` does not serve: it copes with unequal exposures, and is far too slow for video.
"""

import torch
from torch import Tensor

from lowlight_torch._runtime import extended
from lowlight_torch.ops.cells import CELL, FLAT, cell_means, spread
from lowlight_torch.ops.filters import box_filter
from lowlight_torch.ops.fusion import weighted_sum
from lowlight_torch.ops.pyramid import down
from lowlight_torch.ops.resampling import _keys
from lowlight_torch.ops.statistics import image_mean

_TILE = 8  # in the pixels of each level
_FINEST_PIXELS = 300_000
# The thumbnail's shorter side is at least this, and it is searched this many pixels either way.
_THUMBNAIL_SIDE, _REACH = 24, 4
_CERTAINTY = 200  # a shift that fits worse by one part in this many gets 1 / e of the say
# A difference across two pixels understates the slope of fine texture, so steps would overshoot.
_SLOPE_GAIN = 1.2
# No tile counts as fitting better than this share of its slopes, so a caption cannot rule.
_LEAST_MISFIT = 0.1
# How strongly a tile follows the whole frame, and stays where it is. Pure noise pulls with 0.2.
_STIFFNESS, _DAMPING = 0.3, 0.02


def for_following(image: Tensor) -> Tensor:
    """`(..., C, H, W)` as the shrunk grey `(..., 1, h, w)` that `find_flow` takes."""
    return cell_means(image, tile_side(image) // _TILE).mean(-3, keepdim=True)


def tile_side(image: Tensor) -> int:
    """The side of a flow's tiles, in the pixels of this image."""
    shrinking = 2
    while image.shape[-2] * image.shape[-1] > _FINEST_PIXELS * shrinking**2:
        shrinking *= 2
    return _TILE * shrinking


def find_flow(fixed: Tensor, other: Tensor, tile: int) -> Tensor:
    """The flow between two results of `for_following`, for frames with this `tile_side`."""
    pyramid = [torch.cat([fixed, other], -3)]
    while min(pyramid[-1].shape[-2:]) >= 2 * _THUMBNAIL_SIDE:
        pyramid.append(down(pyramid[-1]))
    thumbnail = pyramid.pop()
    flow = _refined(_best_shift(thumbnail).expand_as(thumbnail[..., ::_TILE, ::_TILE]), thumbnail)
    for level in reversed(pyramid):
        flow = _refined(2 * box_filter(spread(flow, level[..., ::_TILE, ::_TILE], 2), 1), level)
    return flow * (tile / _TILE)


def _best_shift(pair: Tensor) -> Tensor:
    """The shift that suits the most of the frame. By the logarithm, no lamp outvotes the rest."""
    fixed, other = pair.unbind(-3)
    for dim in (-2, -1):
        other = extended(other, dim, [0] * _REACH, [-1] * _REACH)
    candidates = other.unfold(-2, fixed.shape[-2], 1).unfold(-2, fixed.shape[-1], 1)
    misfits = cell_means((candidates - fixed[..., None, None, :, :]).square())
    costs = (misfits + FLAT).log().mean((-2, -1))
    shares = (-_CERTAINTY * costs).flatten(-2).softmax(-1).view_as(costs)
    shifts = _places(2 * _REACH + 1, pair) - _REACH
    return (torch.stack([shares.sum(-1), shares.sum(-2)], -2) * shifts).sum(-1)[..., None, None]


def _refined(flow: Tensor, pair: Tensor) -> Tensor:
    """One step, in which each tile's equations are pooled with its neighbours' and the frame's."""
    fixed, other = pair.split(1, -3)
    moved = shifted(other, flow, _TILE)
    e = fixed - moved
    y, x = (_slope(moved + e / 2, dim) for dim in (-2, -1))
    products = torch.cat([y * y, x * x, x * y, y * e, x * e, e * e], -3)
    moments, misfit = cell_means(products, _TILE).split([5, 1], -3)
    moments = moments / (misfit + _LEAST_MISFIT * _steepness(moments) + FLAT)
    whole = image_mean(moments)
    pooled = box_filter(moments, 1) + whole * (_STIFFNESS / (_steepness(whole) + _DAMPING))
    yy, xx, xy, ye, xe = pooled.split(1, -3)
    yy, xx = yy + _DAMPING, xx + _DAMPING
    return flow + torch.cat([xx * ye - xy * xe, yy * xe - xy * ye], -3) / (xx * yy - xy * xy)


def _slope(x: Tensor, dim: int) -> Tensor:
    x, size = extended(x, dim, [0], [-1]), x.shape[dim]
    return (x.narrow(dim, 2, size) - x.narrow(dim, 0, size)) * (_SLOPE_GAIN / 2)


def _steepness(moments: Tensor) -> Tensor:
    return moments[..., :2, :, :].mean(-3, keepdim=True)


def shifted(image: Tensor, flow: Tensor, tile: int) -> Tensor:
    """Each tile of `(..., C, H, W)`, fetched from where the flow says, by bicubic interpolation.

    A tile is read once and then filtered as a whole, which is several times as fast as sampling
    each pixel. `grid_sample` also lacks a deterministic backward pass.
    """
    (height, width), (rows, columns) = image.shape[-2:], flow.shape[-2:]
    flow = flow.nan_to_num()
    whole, span = flow.detach().floor(), _places(tile + 3, flow) - 1
    top, left = (whole + _corners(flow, tile))[..., None, :, None].split(1, -5)
    y = (top + span[:, None, None]).clamp(0, height - 1).long()
    x = (left + span).clamp(0, width - 1).long()
    index = (y * width + x).flatten(-4).expand(*image.shape[:-2], -1)
    tiles = image.flatten(-2).gather(-1, index).unflatten(-1, (rows, tile + 3, columns, tile + 3))
    weights = _keys(((flow - whole)[..., None, :, None] - span[:4]).abs())
    for dim, along in zip((-3, -1), weights.split(1, -5), strict=True):
        tiles = _filtered(tiles, along, dim)
    return tiles.flatten(-4, -3).flatten(-2)[..., :height, :width]


def _filtered(tiles: Tensor, weights: Tensor, dim: int) -> Tensor:
    """The weighted sum of each four neighbours along `dim`."""
    taps = tiles.unfold(dim, 4, 1).movedim(-1, -4)
    return weighted_sum(taps, weights.unsqueeze(-2).movedim(-1, -4))


def overhang(image: Tensor, flow: Tensor, tile: int) -> Tensor:
    """For each cell, by how many pixels the flow reaches outside the image."""
    flow = spread(flow, image[..., ::CELL, ::CELL], tile // CELL)
    first = _corners(flow, CELL)
    room = first[:, -1:, -1:] - first
    return ((-first - flow).relu() + (flow - room).relu()).sum(-3, keepdim=True)


def _corners(grid: Tensor, side: int) -> Tensor:
    """The first row and column of each square, as `(2, rows, columns)`."""
    rows, columns = (_places(count, grid) * side for count in grid.shape[-2:])
    return torch.stack(torch.broadcast_tensors(rows[:, None], columns))


def _places(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)
