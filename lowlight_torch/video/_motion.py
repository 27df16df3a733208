"""Telling motion from noise, cell by cell.

Motion is measured as the squared difference that noise does not explain, in units of the noise's
variance. How much the noise differs between frames is read from the clip itself: a codec freezes
some of it, and cameras spread it over neighbouring pixels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch.video._cells import (
    CELL,
    before,
    cell_means,
    last,
    recurrence,
    spread,
    weighted_mean,
)

# A variance well under that of rounding to 8 bits: what changes less is a bar, or clipped.
_FLAT = (0.1 / 255) ** 2
# When everything moves, even the quietest cells change by more than noise. So the variance in time
# is held to this many times that within a frame, and that of the cells' luma and colour to this
# many times what independent pixels would give.
_MOST_IN_TIME, _MOST_IN_LUMA, _MOST_IN_COLOUR = 1.5, (2.5, 10), 16
_DETAIL_SHARE = 0.2
_MOST_LOCAL = 2  # bright regions have more noise than the quiet ones
_LEVEL_RATE, _PAST_RATE = 0.4, 0.2
# What noise alone rarely reaches: in a cell, over 3x3 cells, over 7x7, and along an edge.
_ONE, _NEAR, _WIDE, _ALONG = 14, 5, 1.9, 9
_FINE_ONE, _FINE_NEAR = 6, 4
_REGION = 3  # cells; a drift is sought over 3x3 such regions
_DRIFT_WEIGHT = 10
# With more than this share of the picture in motion, it is the camera that moves.
_MOST_MOVING = 0.4


class Watch(NamedTuple):
    """What the next frame is compared with."""

    luma: Tensor
    cells: Tensor
    past: Tensor  # the cells' recent mean, against which slow motion adds up
    past_variance: Tensor  # of its noise, as a share of one frame's
    levels: Tensor  # the variance in time, of a pixel's luma and of a cell's luma and colour


def motion(
    luma: Tensor, cells: Tensor, noise: Tensor, state: Watch | None
) -> tuple[Tensor, Tensor, Watch]:
    """Each cell's motion, each frame's variance in time of a pixel's luma, and the state."""
    if state is None:
        silent = noise.new_zeros(noise.shape[1], 3, 1, 1)
        state = Watch(luma[0], cells[0], cells[0], torch.ones_like(cells[0, :, :1]), silent)
    coarse = _squares(cells - before(cells, state.cells)) / 2
    fine = cell_means((luma - before(luma, state.luma)).square()) / 2
    near = ops.box_filter(torch.cat([(fine - coarse[:, :, :1]).relu(), coarse], -3), 1)
    measured = _noise_levels(near, cells, noise)
    # A repeated frame shows no noise at all.
    levels = recurrence(state.levels, 1 - _LEVEL_RATE, measured * _LEVEL_RATE)

    pixel, cell = levels.maximum(measured).split((1, 2), -3)
    fine, grain = fine / (pixel + _FLAT), near[:, :, :1] / (pixel + _FLAT)
    precision = 1 / ((cell + _FLAT / CELL**2) * grain.clamp(1, _MOST_LOCAL))
    sudden = (near[:, :, 1:] * precision - _NEAR).relu().sum(-3, keepdim=True)
    sudden = sudden + (fine - _FINE_ONE).relu() + (grain - _FINE_NEAR).relu()

    # After a sudden change the past starts again, or it would be seen as motion for a long time.
    keep = (1 - _PAST_RATE) / (1 + sudden)
    past = recurrence(state.past, keep, (1 - keep) * cells)
    variance = recurrence(state.past_variance, keep.square(), (1 - keep).square())
    precision = precision / (1 + before(variance, state.past_variance))
    moved = sudden + _departure(cells, before(past, state.past), precision)
    share = moved.clamp(max=1).mean((-2, -1), keepdim=True)
    state = Watch(*(last(x) for x in (luma, cells, past, variance, levels)))
    return moved + 4 * (share - _MOST_MOVING).relu(), levels[:, :, :1], state


def _noise_levels(variances: Tensor, cells: Tensor, noise: Tensor) -> Tensor:
    """The part of the three variances in time that can be noise."""
    pixel, cell_luma, cell_colour = _quiet_level(variances[..., ::2, ::2]).split(1, -3)
    pixel = pixel.minimum(noise.square() * _MOST_IN_TIME)
    independent = pixel / CELL**2
    # Above a little, it must be small beside the picture's own detail, which a pan's change is not.
    most = (_detail(cells) * _DETAIL_SHARE).clamp(*(independent * times for times in _MOST_IN_LUMA))
    held = (pixel, cell_luma.minimum(most), cell_colour.minimum(independent * _MOST_IN_COLOUR))
    return torch.cat(held, -3)


def _departure(cells: Tensor, past: Tensor, precision: Tensor) -> Tensor:
    """How far the cells are from their past, however slowly they got there."""
    difference = cells - past
    one = _squares(difference) * precision
    near = ops.box_filter(one, 1)
    excess = (one - _ONE).relu() + (near - _NEAR).relu() + (ops.box_filter(near, 2) - _WIDE).relu()
    # What is plainly moving is dealt with, and should not hold back its still surroundings.
    weight = precision[:, :, :1] / (1 + near[:, :, :1] / 4).square()
    drift = _drift(ops.luma(difference), ops.luma(cells + past), weight)
    return excess.sum(-3, keepdim=True) + _DRIFT_WEIGHT * drift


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
