"""Per-pixel measures of quality. Each takes `(..., C, H, W)` and gives `(..., 1, H, W)`."""

import torch
from torch import Tensor

from lowlight_torch._runtime import Setting, clamp, convolve, mirrored, op, stencil
from lowlight_torch.ops.color import as_rgb, cielab_roots, luma, mix_channels
from lowlight_torch.ops.curves import gaussian
from lowlight_torch.ops.fusion import weight_of
from lowlight_torch.ops.pyramid import binomial_blur
from lowlight_torch.ops.statistics import image_mean

# Without a floor, grey or flat regions weigh zero in every exposure, and their shares are noise.
WEIGHT_FLOOR = 1e-3
# Below this a measure is rounding error, whose sign must not decide a gradient.
NEGLIGIBLE = 1e-6
# Differences of CIELAB's roots to those of L*, a* and b*, over 100.
_LAB = ((0, 1.16, 0), (5, -5, 0), (0, 2, -2))


@stencil
def _laplacian(x: Tensor) -> Tensor:
    return convolve(mirrored(x, 1), ((0, 1, 0), (1, -4, 1), (0, 1, 0)))


@stencil
def _channel_variance(image: Tensor) -> Tensor:
    if image.numel() == 0:  # `var` warns of an empty batch.
        return image.sum(-3, keepdim=True)
    return image.var(-3, correction=0, keepdim=True)


@stencil
def channel_squares(image: Tensor) -> Tensor:
    """The sum over the channels of their squares."""
    squares = image * image
    return squares if image.shape[-3] == 1 else squares.sum(-3, keepdim=True)


@op
def contrast(image: Tensor) -> Tensor:
    """The magnitude of the four-neighbour Laplacian of the luma, with a mirrored border.

    Args:
        image: `(..., C, H, W)` in [0, 1], with C = 3 or 1.

    Returns:
        `(..., 1, H, W)`.
    """
    return clamp(_laplacian(luma(image)).abs(), low=NEGLIGIBLE)


@op
def saturation(image: Tensor) -> Tensor:
    """The population standard deviation of R, G and B.

    Args:
        image: `(..., C, H, W)` in [0, 1], with C = 3 or 1. A grey image has no saturation.

    Returns:
        `(..., 1, H, W)`.
    """
    return _root(_channel_variance(as_rgb(image)))


@op
def well_exposedness(image: Tensor, sigma: Setting = 0.2) -> Tensor:
    """How near each pixel is to mid-grey: exp(-sum over R, G, B of (I - 0.5)^2 / (2 sigma^2)).

    Args:
        image: `(..., C, H, W)` in [0, 1], with C = 3 or 1. Grey counts as three equal channels.
        sigma: How far from 0.5 a value may lie and still count as well exposed.

    Returns:
        `(..., 1, H, W)`.
    """
    return gaussian(channel_squares(image - 0.5), sigma * (int(image.shape[-3]) / 3) ** 0.5)


@op
def saliency(image: Tensor, blur: bool = True) -> Tensor:
    """How far each pixel's colour is from the image's mean colour, in CIELAB over 100.

    Args:
        image: `(..., C, H, W)` in [0, 1], with C = 3 or 1.
        blur: Whether to apply `binomial_blur` first, so that noise does not stand out.

    Returns:
        `(..., 1, H, W)`.
    """
    roots = cielab_roots(image)
    return colour_distance(binomial_blur(roots) if blur else roots, image_mean(roots))


def colour_distance(roots: Tensor, other: Tensor) -> Tensor:
    """The CIELAB distance, over 100, between colours given as `cielab_roots`."""
    return _root(channel_squares(mix_channels(roots - other, _LAB)))


@op
def mertens_weight(
    image: Tensor,
    contrast_exponent: Setting = 1.0,
    saturation_exponent: Setting = 1.0,
    exposedness_exponent: Setting = 1.0,
) -> Tensor:
    """The weight of exposure fusion: (contrast + 0.001) (saturation + 0.001) well-exposedness.

    Args:
        image: `(..., C, H, W)` in [0, 1], with C = 3 or 1.
        contrast_exponent: The power of the first factor; 0 leaves it out.
        saturation_exponent: The power of the second factor; 0 leaves it out.
        exposedness_exponent: The power of the third factor; 0 leaves it out.

    Returns:
        `(..., 1, H, W)`, not normalised.
    """
    return weight_of(
        (contrast(image) + WEIGHT_FLOOR, contrast_exponent),
        (saturation(image) + WEIGHT_FLOOR, saturation_exponent),
        (well_exposedness(image), exposedness_exponent),
    )


def _root(x: Tensor) -> Tensor:
    return torch.sqrt(clamp(x, low=NEGLIGIBLE**2))
