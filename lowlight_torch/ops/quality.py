"""Per-pixel measures of quality. Each takes `(..., C, H, W)` and gives `(..., 1, H, W)`."""

import torch
from torch import Tensor

from lowlight_torch._kernels import Window, formula, kernel
from lowlight_torch._runtime import Setting, clamp, convolve, op, stencil
from lowlight_torch.ops._borders import mirrored
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import gaussian
from lowlight_torch.ops.color import as_rgb, cielab_roots, luma, mix_channels
from lowlight_torch.ops.pyramid import binomial_blur

# Without a floor, grey or flat regions weigh zero in every exposure, and their shares are noise.
WEIGHT_FLOOR = 1e-3
# Below this a measure is rounding error, whose sign must not decide a gradient.
NEGLIGIBLE = 1e-6
SIGMA = 0.2  # of well-exposedness
# Differences of CIELAB's roots to those of L*, a* and b*, over 100.
_LAB = ((0, 1.16, 0), (5, -5, 0), (0, 2, -2))


@kernel("windows.laplacian", "transposed")
@stencil
def _laplacian(x: Tensor) -> Tensor:
    return convolve(mirrored(x, 1), ((0, 1, 0), (1, -4, 1), (0, 1, 0)))


def _channel_variance(image: Tensor) -> Tensor:
    red, green, blue = image.split(1, -3)
    # Coordinates in the plane of colours that sum to zero; exactly zero for grey.
    u = red - green
    v = (blue - green).sub_(u, alpha=0.5)
    return torch.addcmul(u * u, v, v, value=4 / 3).mul_(1 / 6)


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
    return contrast_of(luma(image))


@formula(1)
def contrast_of(lumas: Window) -> Tensor:
    return clamp(torch.abs(_laplacian(lumas)), low=NEGLIGIBLE)


@op
def saturation(image: Tensor) -> Tensor:
    """The population standard deviation of R, G and B.

    Args:
        image: `(..., C, H, W)` in [0, 1], with C = 3 or 1. A grey image has no saturation.

    Returns:
        `(..., 1, H, W)`.
    """
    return saturation_of(as_rgb(image))


@formula(1)
def saturation_of(rgb: Tensor) -> Tensor:
    return _root(_channel_variance(rgb))


@op
def well_exposedness(image: Tensor, sigma: Setting = 0.2) -> Tensor:
    """How near each pixel is to mid-grey: exp(-sum over R, G, B of (I - 0.5)^2 / (2 sigma^2)).

    Args:
        image: `(..., C, H, W)` in [0, 1], with C = 3 or 1. Grey counts as three equal channels.
        sigma: How far from 0.5 a value may lie and still count as well exposed.

    Returns:
        `(..., 1, H, W)`.
    """
    if image.shape[-3] == 3:
        return exposedness_of(image, sigma)
    return gaussian(channel_squares(image - 0.5), sigma * (int(image.shape[-3]) / 3) ** 0.5)


@formula(1)
def exposedness_of(rgb: Tensor, sigma: Setting = SIGMA) -> Tensor:
    return gaussian(channel_squares(rgb - 0.5), sigma)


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


@formula(1)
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
    exponents = contrast_exponent, saturation_exponent, exposedness_exponent
    factors = zip(mertens_measures(as_rgb(image), luma(image)), exponents, strict=True)
    C, S, E = (
        x if not isinstance(power, Tensor) and power == 1 else x**power for x, power in factors
    )
    return C * S * E


@formula(1, 1, 1)
def mertens_measures(rgb: Tensor, lumas: Window) -> tuple[Tensor, Tensor, Tensor]:
    return contrast_of(lumas) + WEIGHT_FLOOR, saturation_of(rgb) + WEIGHT_FLOOR, exposedness_of(rgb)


def _root(x: Tensor) -> Tensor:
    return torch.sqrt(clamp(x, low=NEGLIGIBLE * NEGLIGIBLE))
