"""Averaging each pixel over time, for as long as it stays still.

It is a Kalman filter with one gain a cell. The average is doubted by the noise left in it and by
the motion seen since, and the new frame by its noise, which is the unit. So a still cell gets the
plain mean of its frames, and a moving one the new frame alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch.ops.statistics import image_mean
from lowlight_torch.video._cells import last, spread, stacked
from lowlight_torch.video._motion import Watch, motion

_FRAMES = 15  # that the average reaches back at the default setting
# Motion counts for more than noise, which a spatial denoiser can still remove.
_MOTION_WEIGHT = 10
# An estimate from one frame takes some texture for noise. If this share of it changes in time, the
# rest is taken to be such texture, and not frozen noise.
_CHANGING_SHARE = 0.45
# Cleaner frames show fainter texture, so smoothing should fall a little faster than the noise.
_RELIEF = 1.3
# A method takes one level of noise for a whole frame, and too little shows more than too much. So
# cells that have just moved count this many times more.
_MOVING_BOOST = 2


class Average(NamedTuple):
    pixels: Tensor
    cells: Tensor
    variance: Tensor  # of the noise left in each cell, as a share of one frame's
    watch: Watch


def average(
    frames: Tensor, cells: Tensor, noise: Tensor, amount: Tensor, state: Average | None
) -> tuple[Tensor, Tensor, Average]:
    """The averaged frames, the factor by which their noise has fallen, and the state after them."""
    moved, level, watch = motion(ops.luma(frames), cells, noise, state.watch if state else None)
    if state is None:
        state = Average(frames[0], cells[0], torch.ones_like(moved[0]), watch)
        amount = torch.cat([amount[:1] * 0, amount[1:]])
    gains, left, means = _gains(cells, moved, 1 / (1 + _FRAMES * amount), state)

    # A change of light too faint to be motion would trail, and then catch up in jumps.
    relights = (image_mean(cells) + 1e-3) / (image_mean(means) + 1e-3)
    pixels, results = state.pixels, []
    for frame, gain, relight in zip(frames, gains, relights, strict=True):
        pixels = pixels.lerp(frame, spread(gain, frame))
        results.append(pixels * relight)

    typical = image_mean(left + _MOVING_BOOST * left.square() ** 3).clamp(max=1)
    changing = (level / (_CHANGING_SHARE * noise.square() + 1e-10)).clamp(max=1)
    factor = (1 - changing * (1 - typical**_RELIEF)).sqrt()
    return stacked(results), factor, Average(pixels.detach(), last(means), last(left), watch)


def _gains(
    cells: Tensor, moved: Tensor, least: Tensor, state: Average
) -> tuple[Tensor, Tensor, Tensor]:
    """The share that each new frame gets, and the variance and the cells' means after it."""
    mean, variance, steps = state.cells, state.variance, []
    for now, doubt, floor in zip(cells, _MOTION_WEIGHT * moved + 1, least, strict=True):
        gain = (1 - (variance + doubt).reciprocal()).maximum(floor)
        variance = torch.addcmul(gain.square(), (1 - gain).square(), variance)
        mean = mean.lerp(now, gain)
        steps.append((gain, variance, mean))
    gains, variances, means = (stacked(list(part)) for part in zip(*steps, strict=True))
    return gains, variances, means
