"""Averaging each pixel over time, for as long as it can be followed.

It is a Kalman filter with one gain a cell. The mean is doubted by the noise left in it and by its
disagreement with the new frame, and that frame by its noise, which is the unit. So a cell that is
followed gets the plain mean of its frames, and any other the new frame alone.
"""

from collections import namedtuple
from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch.ops.cells import CELL, FLAT, grey, spread
from lowlight_torch.ops.color import LUMA
from lowlight_torch.ops.curves import gate
from lowlight_torch.ops.flow import TILE, Shift, find_flow, overhang
from lowlight_torch.ops.motion import Frame, compare
from lowlight_torch.ops.statistics import image_mean

_FRAMES = 15  # that the mean reaches back at the default setting
# Motion counts for more than noise, which a spatial denoiser can still remove.
_MOTION_WEIGHT = 2
# Moving the mean blurs it, which counts as this much noise, or half as much at this many pixels.
_BLUR, _SLOW = 0.03, 0.5
# A method takes one level of noise for a whole frame, and too little shows more than too much. So
# cells that have just moved count this many times more, up to this share of one frame's variance.
_MOVING_BOOST, _MOST_NOISE = 18, 0.45
_MOST_LEFT = 0.3  # of one frame's variance; what a settled mean shows beyond that is texture
_LUMA_SHARE = sum(x**2 for x in LUMA)  # of the variance of independent noise in the channels
_DARK = 4 / 255  # A cell at this level has half the say in a change of light.
_NOISE_RATE, _FOG_RATE = 0.4, 0.2  # the fog lifts slowly, so that the level takes no step

Average = namedtuple("Average", "pixels cells variance watch")  # as pickles of 0.2.0 hold it


class RunningMean(NamedTuple):
    pixels: Tensor
    variance: Tensor  # of the noise left in each cell, as a share of one frame's
    noise: Tensor  # these two are a `Comparison`'s, smoothed over time
    fog: Tensor

    @staticmethod
    def of(frame: Frame) -> "RunningMean":
        zero = torch.zeros_like(frame.grain)
        return RunningMean(frame.pixels, torch.ones_like(frame.usual), zero, zero)


class NoiseRange(NamedTuple):
    """Bounds on the standard deviation that a method reads from a mean.

    It reads the quietest parts, so it misses the noise of cells that could not be averaged. And it
    takes fine texture for noise, although the noise that changes in time has been averaged away.
    """

    least: Tensor
    most: Tensor


class Movement(NamedTuple):
    """How to bring a mean from one frame to the next."""

    shift: Shift
    doubt: Tensor  # the error that this adds to each cell, as a share of one frame's noise

    @staticmethod
    def between(earlier: Tensor, frame: Frame) -> "Movement":
        """`earlier` are the grey cells of the frame before."""
        flow, tile = find_flow(grey(frame.cells), earlier, CELL, is_quick=True), TILE * CELL
        blur = spread(_BLUR * gate(flow, _SLOW).sum(-3, keepdim=True), earlier, TILE)
        outside = overhang(flow, tile, earlier)
        return Movement(Shift.by(flow, tile, frame.pixels), blur + outside.square())


def averaged(
    frame: Frame, movement: Movement | None, amount: Tensor, past: RunningMean
) -> RunningMean:
    """The mean after one more frame. With an `amount` of zero it is that frame."""
    mean = past.pixels if movement is None else movement.shift.of(past.pixels)
    variance = past.variance  # Moving this too would gain a tenth of a decibel.
    found = compare(frame, mean, variance)
    doubt = variance + _MOTION_WEIGHT * found.motion + (0 if movement is None else movement.doubt)
    gain = (doubt / (doubt + 1)).maximum(1 / (1 + _FRAMES * amount))
    mean, cells = mean.lerp(frame.pixels, spread(gain, mean)), found.cells.lerp(frame.cells, gain)
    # A change of light too faint to be motion would trail, and then catch up in jumps. Dark
    # cells count for more, since the method will brighten them most.
    weight = _DARK / (grey(cells).relu() + _DARK)
    relight = (image_mean(weight * frame.cells) + 3e-4) / (image_mean(weight * cells).relu() + 3e-4)
    return RunningMean(
        mean * relight,
        gain.square() + (1 - gain).square() * variance,
        past.noise.lerp(found.noise, _NOISE_RATE) * amount.sign(),  # One frame shows none in time.
        past.fog.lerp(found.fog, _FOG_RATE),
    )


def noise_range(frame: Frame, noise: Tensor, variance: Tensor) -> NoiseRange:
    """For a `RunningMean` that has this `noise` and `variance`."""
    usual = image_mean(frame.usual)
    moving = _MOVING_BOOST * image_mean(frame.usual * variance.square().square().square())
    # Motion and codecs add changes in time that are not grain, and that smoothing cannot remove.
    grain = _LUMA_SHARE * frame.grain
    changing = noise.minimum(grain)
    least = (changing * moving.minimum(_MOST_NOISE * usual) + FLAT).sqrt() - FLAT**0.5
    # The ceiling rises out of the way where the grain is frozen, or has not been averaged yet.
    removed = changing / (grain + FLAT) * (1 - image_mean(variance)).relu()
    most = (_MOST_LEFT * usual * noise + FLAT).sqrt() / (removed + FLAT**0.5)
    return NoiseRange(least, most)
