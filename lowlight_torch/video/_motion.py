"""Telling motion from noise, cell by cell.

Motion is measured as the squared difference that noise does not explain, in units of the noise's
variance. How much the noise differs between frames is read from the clip itself: a codec freezes
some of it, and cameras spread it over neighbouring pixels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch.video._cells import CELL, before, cell_means, spread, weighted_mean

# A variance well under that of rounding to 8 bits: what changes less is a bar, or clipped.
_FLAT = (0.1 / 255) ** 2
# When everything moves, even the quietest cells change by more than noise. So the variance in time
# is held to this many times that within a frame, and that of the cells' luma and colour to this
# many times what independent pixels would give.
_MOST_IN_TIME, _MOST_IN_LUMA, _MOST_IN_COLOUR = 1.5, (2.5, 10), 16
_DETAIL_SHARE = 0.2
_MOST_LOCAL = 2  # bright regions have more noise than the quiet ones
_LEVEL_RATE = 0.4
# What noise alone rarely reaches: in a cell, over 3x3 cells, over 7x7, and along an edge.
_ONE, _NEAR, _WIDE, _ALONG = 14, 5, 1.9, 7
_FINE_ONE, _FINE_NEAR = 6, 4
_REGION = 3  # cells; a drift is sought over 3x3 such regions
_DRIFT_WEIGHT = 10
# With more than this share of the picture in motion, it is the camera that moves.
_MOST_MOVING = 0.4


class Changes(NamedTuple):
    """What the differences between neighbouring frames show."""

    levels: Tensor  # the variance in time, of a pixel's luma and of a cell's luma and colour
    precision: Tensor  # 1 / that of each cell's luma and colour
    fine_motion: Tensor  # of detail too fine to move a cell's mean


def changes(
    luma: Tensor, cells: Tensor, noise: Tensor, last_luma: Tensor, last_cells: Tensor, level: Tensor
) -> Changes:
    """`level` is the last of the previous call's `levels`, and `noise` each frame's own."""
    coarse = _squares(cells - before(cells, last_cells)) / 2
    fine = cell_means((luma - before(luma, last_luma)).square()) / 2
    near = ops.box_filter(torch.cat([(fine - coarse[..., :1, :, :]).relu(), coarse], -3), 1)
    grain = near[..., :1, :, :]

    pixel, cell_luma, cell_colour = _quiet_level(near).split(1, -3)
    pixel = pixel.minimum(noise.square() * _MOST_IN_TIME)
    independent = pixel / CELL**2
    # Above a little, it must be small beside the picture's own detail, which a pan's change is not.
    most = (_detail(cells) * _DETAIL_SHARE).clamp(*(independent * times for times in _MOST_IN_LUMA))
    cell_luma = cell_luma.minimum(most)
    cell_colour = cell_colour.minimum(independent * _MOST_IN_COLOUR)
    measured, smoothed = torch.cat([pixel, cell_luma, cell_colour], -3), []
    for now in measured:  # a repeated frame shows no noise at all
        level = level.lerp(now, _LEVEL_RATE)
        smoothed.append(level)
    levels = torch.stack(smoothed)

    pixel, cell = levels.maximum(measured).split((1, 2), -3)
    fine, grain = fine / (pixel + _FLAT), grain / (pixel + _FLAT)
    precision = 1 / ((cell + _FLAT / CELL**2) * grain.clamp(1, _MOST_LOCAL))
    return Changes(levels, precision, (fine - _FINE_ONE).relu() + (grain - _FINE_NEAR).relu())


def motion(cells: Tensor, average: Tensor, precision: Tensor, fine_motion: Tensor) -> Tensor:
    """How far one frame's cells have moved from their average so far, however slowly."""
    difference = cells - average
    one = _squares(difference) * precision
    near = ops.box_filter(one, 1)
    excess = (one - _ONE).relu() + (near - _NEAR).relu() + (ops.box_filter(near, 2) - _WIDE).relu()
    moved = excess.sum(-3, keepdim=True) + fine_motion
    share = moved.clamp(max=1).mean((-2, -1), keepdim=True)
    # What is plainly moving is dealt with, and should not hold back its still surroundings.
    weight = precision[:, :1] / (1 + near[:, :1] / 4).square()
    drift = _drift(ops.luma(difference), ops.luma(cells + average), weight)
    return moved + _DRIFT_WEIGHT * drift + 4 * (share - _MOST_MOVING).relu()


def _drift(difference: Tensor, picture: Tensor, weight: Tensor) -> Tensor:
    """The part of the difference that a shift would explain, as in Lucas and Kanade's flow.

    Noise does not follow the picture's slopes, so this finds motion far below its level.
    """
    rows = torch.cat([picture[..., :1, :], picture, picture[..., -1:, :]], -2)
    columns = torch.cat([picture[..., :1], picture, picture[..., -1:]], -1)
    down, across = rows[..., 2:, :] - rows[..., :-2, :], columns[..., 2:] - columns[..., :-2]
    slopes = torch.cat([down, across], -3)
    weighted = slopes * weight
    moments = cell_means(torch.cat([weighted * difference, weighted * slopes], -3), _REGION)
    along, steepness = ops.box_filter(moments, 1).split(2, -3)
    explained = (along.square() / (steepness + 0.1)).sum(-3, keepdim=True)
    return spread((explained - _ALONG / (3 * _REGION) ** 2).relu(), picture, _REGION)


def _detail(cells: Tensor) -> Tensor:
    """The variance in time that a pan of one cell a frame would cause."""
    luma = ops.luma(cells)
    down, across = (luma.diff(dim=dim).square().sum((-2, -1), keepdim=True) for dim in (-2, -1))
    return (down + across) / (4 * luma.shape[-2] * luma.shape[-1])


def _squares(difference: Tensor) -> Tensor:
    """The square of its luma, and the mean square of what is left, its colour."""
    luma = ops.luma(difference)
    return torch.cat([luma.square(), (difference - luma).square().mean(-3, keepdim=True)], -3)


def _quiet_level(variance: Tensor) -> Tensor:
    """The mean of each plane, leaving out the cells that are flat and those that stand out."""
    variance = variance + _FLAT / 100
    live = 1 / (1 + (_FLAT / variance).square())
    level = weighted_mean(variance.log2(), live).exp2()
    for _ in range(2):
        ratio = (variance / (2 * level)).clamp(max=100)
        level = weighted_mean(variance, live / (1 + ratio.square().square()))
    return level
