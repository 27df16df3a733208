"""Averaging each pixel over time, for as long as it can be followed.

It is a Kalman filter with one gain a cell. The mean is doubted by the noise left in it and by its
disagreement with the new frame, and that frame by its noise, which is the unit. So a cell that is
followed gets the plain mean of its frames, and any other the new frame alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._kernels import SAME, Table, Window, formula
from lowlight_torch._migrations import old_names
from lowlight_torch._registration.flow import TILE, find_flow, overhang, pyramid_of
from lowlight_torch._registration.motion import Frame, compare
from lowlight_torch._registration.tile_shift import moved_onto
from lowlight_torch._runtime import Setting, stage
from lowlight_torch.ops._cells import CELL, at_pixels, grey, spread
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import gate
from lowlight_torch.ops.color import channels

_FRAMES = 15  # that the mean reaches back at the default setting
# Motion counts for more than noise, which a spatial denoiser can still remove.
_MOTION_WEIGHT = 2
# Moving the mean blurs it, which counts as this much noise, or half as much at this many pixels.
_BLUR, _SLOW = 0.03, 0.5
_DARK = 4 / 255  # A cell at this level has half the say in a change of light.
_NOISE_RATE, _FOG_RATE = 0.4, 0.2  # the fog lifts slowly, so that the level takes no step

__getattr__ = old_names(__name__)


class RunningMean(NamedTuple):
    pixels: Tensor
    variance: Tensor  # of the noise left in each cell, as a share of one frame's
    noise: Tensor  # these two are a `Comparison`'s, smoothed over time
    fog: Tensor

    @staticmethod
    def of(frame: Frame) -> "RunningMean":
        zero = torch.zeros_like(frame.grain)
        return RunningMean(frame.pixels, torch.ones_like(frame.usual), zero, zero)


def flow_between(earlier: Tensor, greys: Tensor) -> Tensor:
    """What brings a mean from one frame to the next, given the grey cells of both."""
    levels = [x.unbind() for x in pyramid_of(torch.stack([greys, earlier]))]
    return find_flow([x[0] for x in levels], [x[1] for x in levels], CELL, is_quick=True)


def averaged(frame: Frame, flow: Tensor | None, amount: Tensor, past: RunningMean) -> RunningMean:
    """The mean after one more frame. With an `amount` of zero it is that frame."""
    mean = past.pixels
    cost: Setting = 0.0
    if flow is not None:
        mean, flow = moved_onto(frame.pixels, mean, flow, TILE * CELL)
        down, across = channels(flow, 2)
        cost = _cost_of_moving(down, across, frame.greys, frame.greys)
    # Moving the variance too would gain a tenth of a decibel.
    found = compare(frame, mean, past.variance)
    gain, variance = _gain(past.variance, found.motion, found.distrust, cost, amount)
    wanted, level = map(image_mean, _levels(frame.cells, found.cells, gain))
    pixels = _updated(mean, frame.pixels, at_pixels(gain, mean), wanted=wanted, level=level)
    return RunningMean(pixels, variance, *_smoothed(*past[2:], found.noise, found.fog, amount))


@formula(1)
def _cost_of_moving(downs: Table, acrosses: Table, cells: Tensor, grid: Window) -> Tensor:
    """The error that a flow adds to each cell, as a share of one frame's noise."""
    down, across = spread(downs, cells, TILE), spread(acrosses, cells, TILE)
    blur = _BLUR * (gate(down, _SLOW) + gate(across, _SLOW))
    return blur + torch.square(overhang(down, across, grid))


@formula(1, 1)
def _gain(
    variance: Tensor, motion: Tensor, distrust: Tensor, cost: Setting, amount: Tensor
) -> tuple[Tensor, Tensor]:
    """The new frame's share, and the variance that results."""
    doubt = variance + _MOTION_WEIGHT * (motion + distrust) + cost
    gain = torch.maximum(doubt / (doubt + 1), 1 / (1 + _FRAMES * amount))
    return gain, torch.square(gain) + torch.square(1 - gain) * variance


@formula(SAME, SAME)
def _levels(cells: Tensor, means: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """The frame's and the new mean's. Dark cells count for more, as they are brightened most."""
    means = torch.lerp(means, cells, gain)
    weight = _DARK / (torch.relu(grey(means)) + _DARK)
    return weight * cells, weight * means


@stage()
@formula()
def _updated(mean: Tensor, frame: Tensor, gain: Tensor, wanted: Tensor, level: Tensor) -> Tensor:
    """A change of light too faint to be motion would trail, and then catch up in jumps."""
    return torch.lerp(mean, frame, gain) * ((wanted + 3e-4) / (torch.relu(level) + 3e-4))


@formula(1, 1)
def _smoothed(
    noise: Tensor, fog: Tensor, new_noise: Tensor, new_fog: Tensor, amount: Tensor
) -> tuple[Tensor, Tensor]:
    noise = torch.maximum(torch.lerp(noise, new_noise, _NOISE_RATE), new_noise)
    return noise * torch.sign(amount), torch.lerp(fog, new_fog, _FOG_RATE) * torch.sign(amount)
