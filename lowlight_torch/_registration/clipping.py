"""Undoing the fog that clipped noise leaves in the mean of many frames.

Noise cannot take a pixel below zero, so black averages to about 0.4 of the noise's deviation, and
the tones above it are lifted less and less. Brightened forty times, that is a grey veil, which no
number of frames removes.
"""

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import clamp_keeping_gradient, stage
from lowlight_torch.ops._cells import CELL, FLAT, at_pixels, cell_means, grey
from lowlight_torch.ops._products import less_product
from lowlight_torch.ops.color import channels, joined

# The mean of black, over the ratio of its variance to its mean. Clipped Gaussian noise gives 0.47;
# a little more makes up for the noise that is left, which is clipped once more.
_FOG = 0.52
_LAST_LIFTED = 3.5  # The lift falls in a straight line, and ends at this many times the fog.
_FAINT = 0.02 / 255  # This bounds the gradient at black.


def nearness_to_black(mean: Tensor, variance: Tensor) -> Tensor:
    """A cell's weight in `fog_level`, from its mean and the variance of its noise.

    The cells that count have a mean about as large as their noise. A far smaller one is a bar's.
    """
    square = torch.square(mean)
    return torch.square(variance * square / torch.square(variance + square + FLAT))


def fog_level(mean: Tensor, variance: Tensor) -> Tensor:
    """The mean of a black pixel, from the weighted sums of the cells' means and variances.

    Near black their ratio hardly depends on the tone, so no cell needs to be quite black.
    """
    return _FOG * variance / (mean + FLAT)


def without_fog(mean: Tensor, fog: Tensor, variance: Tensor) -> Tensor:
    """A mean of frames in [0, 1], whose cells keep this share of one frame's `variance`.

    A clean pixel tells its own lift. A noisy one would be clipped again if that were taken from it,
    so it is scaled by what its cell tells.
    """
    shares = at_pixels(_shares(cell_means(mean, CELL), fog, variance), mean)
    return _lowered(mean, *channels(shares, 2), fog=fog)


@formula(2)
def _shares(cells: Tensor, fog: Tensor, variance: Tensor) -> Tensor:
    """The slope of the lift that is taken from each pixel, and the factor on what remains."""
    level = grey(cells)
    lift = variance * torch.relu(_LAST_LIFTED * fog - level) / (_LAST_LIFTED - 1)
    return joined((1 - variance) / (_LAST_LIFTED - 1), torch.relu(1 - lift / (level + _FAINT)))


@stage()
@formula()
def _lowered(mean: Tensor, slope: Tensor, factor: Tensor, fog: Tensor) -> Tensor:
    lowered = less_product(mean, slope, torch.relu(_LAST_LIFTED * fog - mean))
    return clamp_keeping_gradient(lowered) * factor
