"""Averaging each pixel over time, for as long as it stays still.

It is a Kalman filter with one gain a cell. The average is doubted by the noise left in it and by
the motion seen since, and the new frame by its noise, which is the unit. So a still cell gets the
plain mean of its frames, and a moving one the new frame alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch.video._cells import spread
from lowlight_torch.video._motion import changes, motion

_FRAMES = 15  # that the average reaches back at the default setting
# Motion counts for more than noise, which a spatial denoiser can still remove.
_MOTION_WEIGHT = 6
# An estimate from one frame takes some texture for noise. If this share of it changes in time, the
# rest is taken to be such texture, and not frozen noise.
_CHANGING_SHARE = 0.45
# Cleaner frames show fainter texture, so smoothing should fall a little faster than the noise.
_RELIEF = 1.3
_EDGE = 2  # in units of the noise


class Average(NamedTuple):
    """The average so far, and what the next frame is compared with."""

    pixels: Tensor
    cells: Tensor
    variance: Tensor  # of the noise left in each cell, as a share of one frame's
    last_luma: Tensor
    last_cells: Tensor
    level: Tensor


def average(
    frames: Tensor, cells: Tensor, noise: Tensor, amount: Tensor, state: Average | None
) -> tuple[Tensor, Tensor, Average]:
    """The averaged frames, the factor by which their noise has fallen, and the state after them."""
    luma = ops.luma(frames)
    if state is None:
        unknown, silent = torch.ones_like(cells[0, :, :1]), noise.new_zeros(noise.shape[1], 3, 1, 1)
        state = Average(frames[0], cells[0], unknown, luma[0], cells[0], silent)
        amount = torch.cat([amount[:1] * 0, amount[1:]])
    seen = changes(luma, cells, noise, state.last_luma, state.last_cells, state.level)
    least_gains, lights = 1 / (1 + _FRAMES * amount), _light(cells)

    pixels, mean, variance = state[:3]
    averages, variances = [], []
    for time, (frame, now) in enumerate(zip(frames, cells, strict=True)):
        moved = motion(now, mean, seen.precision[time] / (1 + variance), seen.fine_motion[time])
        doubt = variance + _MOTION_WEIGHT * moved
        gain = (doubt / (doubt + 1)).maximum(least_gains[time])
        variance = gain.square() + (1 - gain).square() * variance
        mean = mean.lerp(now, gain)
        # A change of light too faint to be motion would trail, and then catch up in jumps.
        relight = lights[time] / _light(mean)
        mean, pixels = mean * relight, pixels.lerp(frame, spread(gain, frame)).mul_(relight)
        averages.append(pixels)
        variances.append(variance)

    left = torch.stack(variances)
    typical = left.mean((-2, -1), keepdim=True)
    changing = (seen.levels[:, :, :1] / (_CHANGING_SHARE * noise.square() + 1e-10)).clamp(max=1)
    result = torch.stack(averages) if len(averages) > 1 else pixels[None]
    result = _even_out(result, noise, (1 - (typical / left).sqrt()).relu() * changing)
    factor = (1 - changing * (1 - typical**_RELIEF)).sqrt()
    return result, factor, Average(pixels, mean, variance, luma[-1], cells[-1], seen.levels[-1])


def _light(cells: Tensor) -> Tensor:
    return cells.mean((-2, -1), keepdim=True) + 1e-3


def _even_out(frames: Tensor, noise: Tensor, shares: Tensor) -> Tensor:
    """Smooth the cells that moved: a method takes one level of noise, and theirs is above it."""
    change = ops.binomial_blur(frames) - frames
    tolerance = (_EDGE * noise).square() + 1e-10
    weight = spread(shares * tolerance, frames) / ops.luma(change).square().add_(tolerance)
    return torch.addcmul(frames, change, weight)
