"""Undoing the fog that clipped noise leaves in the mean of many frames.

Noise cannot take a pixel below zero, so black averages to about 0.4 of the noise's deviation, and
the tones above it are lifted less and less. Brightened forty times, that is a grey veil, which no
number of frames removes.
"""

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import clamp_keeping_gradient, stage
from lowlight_torch.ops._cells import FLAT, at_pixels
from lowlight_torch.ops._products import less_product

# The mean of black, over the ratio of its variance to its mean. Clipped Gaussian noise gives 0.47;
# a little more makes up for the noise that is left, which is clipped once more.
_FOG = 0.52
_LAST_LIFTED = 3.5  # The lift falls in a straight line, and ends at this many times the fog.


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
    """A mean of frames in [0, 1]. Cells that keep a frame's whole `variance` keep its fog."""
    return _lowered(mean, at_pixels(_slope(variance), mean), fog=fog)


@formula()
def _slope(variance: Tensor) -> Tensor:
    return (1 - variance) / (_LAST_LIFTED - 1)


@stage()
@formula()
def _lowered(mean: Tensor, slope: Tensor, fog: Tensor) -> Tensor:
    return clamp_keeping_gradient(less_product(mean, slope, torch.relu(_LAST_LIFTED * fog - mean)))
