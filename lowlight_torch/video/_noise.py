"""The noise that is left in each cell of a running mean, for a method that can smooth it.

A method reads one level from the quietest parts. So it misses the noise of cells that could not be
averaged. And it takes fine texture for noise, although what changes in time has been averaged away.
"""

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._registration.motion import Frame, least_variance
from lowlight_torch.ops._cells import FLAT
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops.color import LUMA

_MOST_LEFT = 0.1  # of one frame's variance; what a settled mean shows beyond that is texture
_LUMA_SHARE = sum(x**2 for x in LUMA)  # of the variance of independent noise in the channels
_MOST_SHARED = 2  # times the grain, which understates noise that neighbouring pixels share
# Of the variance that a cell has beyond the quiet ones. A method adds a margin of its own.
_EXTRA_SHARE = 0.5
_LEAST = FLAT**0.5


def noise_map(
    smoothed: Tensor, found: Tensor, frame: Frame, noise: Tensor, variance: Tensor
) -> Tensor:
    """From a method's estimates for a `RunningMean` that has this `noise` and `variance`."""
    overall = image_mean(variance), least_variance(variance), frame.mean_usual, frame.grain
    return _noise(smoothed, found, noise, variance, frame.usual, *overall)


@formula(1)
def _noise(
    smoothed: Tensor,
    found: Tensor,
    noise: Tensor,
    variance: Tensor,
    usual: Tensor,
    mean_variance: Tensor,
    least: Tensor,
    mean_usual: Tensor,
    grain: Tensor,
) -> Tensor:
    # Motion and codecs add changes in time that are not grain, and that smoothing cannot remove.
    changing = torch.minimum(noise, _LUMA_SHARE * grain)
    # The ceiling rises out of the way where the grain is frozen, or has not been averaged yet.
    removed = changing / (_LUMA_SHARE * grain + FLAT) * torch.relu(1 - mean_variance)
    most = torch.sqrt(_MOST_LEFT * mean_usual * noise + FLAT) / (removed + _LEAST)
    quiet = torch.minimum(torch.maximum(smoothed, found), most)
    beyond = _EXTRA_SHARE * usual * torch.relu(variance - least)
    extra = torch.minimum(noise, _MOST_SHARED * grain) * beyond
    return quiet + extra / (torch.sqrt(torch.square(quiet) + extra + FLAT) + quiet)
