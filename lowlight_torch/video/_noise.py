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

_MOST_LEFT = 0.3  # of one frame's variance; what a settled mean shows beyond that is texture
_LUMA_SHARE = sum(x**2 for x in LUMA)  # of the variance of independent noise in the channels
_LEAST = FLAT**0.5


def noise_map(
    smoothed: Tensor, found: Tensor, alone: Tensor, frame: Frame, noise: Tensor, variance: Tensor
) -> Tensor:
    """For a `RunningMean` that has this `noise` and `variance`.

    The method `found` one level in the mean, and another in the frame `alone`. A cell that was not
    averaged gets the second, so it is smoothed just as it would be frame by frame.
    """
    overall = image_mean(variance), least_variance(variance), frame.mean_usual, frame.grain
    return _noise(smoothed, found, alone, noise, variance, *overall)


@formula(1)
def _noise(
    smoothed: Tensor,
    found: Tensor,
    alone: Tensor,
    noise: Tensor,
    variance: Tensor,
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
    unaveraged = torch.relu(variance - least) / (1.01 - least)
    extra = torch.relu(torch.square(alone) - torch.square(quiet)) * unaveraged
    return quiet + extra / (torch.sqrt(torch.square(quiet) + extra + FLAT) + quiet)
