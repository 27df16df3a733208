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
from lowlight_torch.ops.curves import gate
from lowlight_torch.ops.flow import TILE, Shift, find_flow, overhang
from lowlight_torch.ops.motion import Frame, compare
from lowlight_torch.ops.statistics import image_mean

_FRAMES = 15  # that the mean reaches back at the default setting
# Motion counts for more than noise, which a spatial denoiser can still remove.
_MOTION_WEIGHT = 2
# Moving the mean blurs it, which counts as this much noise, or half as much at this many pixels.
_BLUR, _SLOW = 0.03, 0.5
# Cleaner frames show fainter texture, so smoothing should fall a little faster than the noise.
_RELIEF = 1.3
# A method takes one level of noise for a whole frame, and too little shows more than too much. So
# cells that have just moved count this many times more.
_MOVING_BOOST = 6
# An estimate from one frame takes some texture for noise. If this share of it changes in time, the
# rest is taken to be such texture, and not frozen noise.
_CHANGING_SHARE = 0.8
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


class Movement(NamedTuple):
    """How to bring a mean from one frame to the next."""

    pixels: Shift
    cells: Shift
    doubt: Tensor  # the error that this adds to each cell, as a share of one frame's noise

    @staticmethod
    def between(earlier: Tensor, frame: Frame) -> "Movement":
        """`earlier` are the grey cells of the frame before."""
        flow, tile = find_flow(grey(frame.cells), earlier, CELL), TILE * CELL
        shifts = Shift.by(flow, tile, frame.pixels), Shift.by(flow / CELL, TILE, earlier)
        blur = spread(_BLUR * gate(flow, _SLOW).sum(-3, keepdim=True), earlier, TILE)
        return Movement(*shifts, blur + overhang(flow, tile, earlier).square())


def averaged(
    frame: Frame, movement: Movement | None, amount: Tensor, past: RunningMean
) -> RunningMean:
    """The mean after one more frame. With an `amount` of zero it is that frame."""
    mean, variance = past.pixels, past.variance
    if movement is not None:
        mean, variance = movement.pixels.of(mean), movement.cells.of(variance).clamp(0, 1)
    found = compare(frame, mean, variance)
    doubt = variance + _MOTION_WEIGHT * found.motion + (0 if movement is None else movement.doubt)
    gain = (doubt / (doubt + 1)).maximum(1 / (1 + _FRAMES * amount))
    mean, cells = mean.lerp(frame.pixels, spread(gain, mean)), found.cells.lerp(frame.cells, gain)
    # A change of light too faint to be motion would trail, and then catch up in jumps.
    relight = (image_mean(frame.cells) + 1e-3) / (image_mean(cells).relu() + 1e-3)
    return RunningMean(
        mean * relight,
        gain.square() + (1 - gain).square() * variance,
        past.noise.lerp(found.noise, _NOISE_RATE),
        past.fog.lerp(found.fog, _FOG_RATE),
    )


def noise_left(noise: Tensor, in_time: Tensor, variance: Tensor) -> Tensor:
    """What remains of one frame's `noise`, given a `RunningMean`'s `noise` and `variance`."""
    typical = image_mean(variance + _MOVING_BOOST * variance.square() ** 3).clamp(max=1)
    changing = (in_time / (_CHANGING_SHARE * noise.square() + FLAT)).clamp(max=1)
    return noise * (1 - changing * (1 - typical**_RELIEF)).sqrt()
