"""Undoing the fog that clipped noise leaves in the mean of many frames.

Noise cannot take a pixel below zero, so black averages to about 0.4 of the noise's deviation, and
the tones above it are lifted less and less. Brightened forty times, that is a grey veil, which no
number of frames removes.
"""

from torch import Tensor

from lowlight_torch._runtime import clamp_keeping_gradient, stage
from lowlight_torch.ops.cells import FLAT, spread
from lowlight_torch.ops.products import less_product
from lowlight_torch.ops.statistics import image_mean

# The mean of black, over the ratio of its variance to its mean. Clipped Gaussian noise gives 0.47;
# a little more makes up for the noise that is left, which is clipped once more.
_FOG = 0.52
_LAST_LIFTED = 3.5  # The lift falls in a straight line, and ends at this many times the fog.


def fog_level(mean: Tensor, variance: Tensor) -> Tensor:
    """The mean of a black pixel, from each cell's mean and the variance of its noise.

    Near black their ratio hardly depends on the tone, so no cell needs to be quite black. The cells
    that count have a mean about as large as their noise; a far smaller one belongs to a bar.
    """
    square = mean.square()
    weight = (variance * square / (variance + square + FLAT).square()).square()
    return _FOG * image_mean(weight * variance) / (image_mean(weight * mean) + FLAT)


def without_fog(mean: Tensor, fog: Tensor, variance: Tensor) -> Tensor:
    """A mean of frames in [0, 1]. Cells that keep a frame's whole `variance` keep its fog."""
    slope = spread((1 - variance) / (_LAST_LIFTED - 1), mean)
    return _lowered(mean, slope, end=_LAST_LIFTED * fog)


@stage()
def _lowered(mean: Tensor, slope: Tensor, *, end: Tensor) -> Tensor:
    return clamp_keeping_gradient(less_product(mean, slope, (end - mean).relu()))
