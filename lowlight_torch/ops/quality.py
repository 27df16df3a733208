"""Per-pixel measures of quality. Each takes `(..., C, H, W)` and gives `(..., 1, H, W)`."""

import torch
from torch import Tensor

from lowlight_torch.ops._border import extend, mirror
from lowlight_torch.ops._pointwise import LOG2_E, Setting, add_product_, clip_, image_mean
from lowlight_torch.ops.color import cielab_roots, luma
from lowlight_torch.ops.pyramid import binomial_blur

# Without a floor, grey or flat regions weigh zero in every exposure, and their shares are noise.
WEIGHT_FLOOR = 1e-3
# Below this a measure is rounding error, whose sign must not decide a gradient.
NEGLIGIBLE = 1e-6


def contrast(image: Tensor) -> Tensor:
    """The magnitude of the four-neighbour Laplacian of the luma, with a mirrored border."""
    y = luma(image)
    rows, columns = (extend(y, dim, mirror(y.shape[dim], 1)) for dim in (-2, -1))
    laplacian = rows[..., :-2, :] + rows[..., 2:, :]
    laplacian.add_(columns[..., :-2]).add_(columns[..., 2:]).sub_(y, alpha=4)
    return clip_(laplacian.abs(), low=NEGLIGIBLE)


def saturation(image: Tensor) -> Tensor:
    """The population standard deviation of R, G and B."""
    red, green, blue = image.expand(*image.shape[:-3], 3, -1, -1).split(1, -3)
    # Coordinates in the plane of colours that sum to zero; exactly zero for grey.
    u = red - green
    v = (blue - green).sub_(u, alpha=0.5)
    return _length(u.mul_(6**-0.5), v.mul_(2**0.5 / 3))


def well_exposedness(image: Tensor, sigma: Setting = 0.2) -> Tensor:
    """exp(-sum over R, G, B of (I - 0.5)^2 / (2 sigma^2)); grey counts as three channels."""
    squares = _sum_of_squares(*(image - 0.5).split(1, -3))
    return (squares * (-LOG2_E / 2 * 3 / image.shape[-3] / sigma**2)).exp2_()


def saliency(image: Tensor, blur: bool = True) -> Tensor:
    """The CIELAB distance of the blurred image from its mean colour, over 100."""
    roots = cielab_roots(image)
    x, y, z = ((binomial_blur(roots) if blur else roots) - image_mean(roots)).split(1, -3)
    return _length(y * 1.16, (x - y).mul_(5), (y - z).mul_(2))


def mertens_weight(
    image: Tensor,
    contrast_exponent: Setting = 1.0,
    saturation_exponent: Setting = 1.0,
    exposedness_exponent: Setting = 1.0,
) -> Tensor:
    """(contrast + 0.001) (saturation + 0.001) well-exposedness, each raised to its exponent."""
    weight = floored(contrast(image), contrast_exponent)
    weight = weight * floored(saturation(image), saturation_exponent)
    return weight * _raised(well_exposedness(image), exposedness_exponent)


def floored(measure: Tensor, exponent: Setting) -> Tensor:
    """A measure as one factor of a fusion weight."""
    return _raised(measure + WEIGHT_FLOOR, exponent)


def _raised(base: Tensor, exponent: Setting) -> Tensor:
    return base if not isinstance(exponent, Tensor) and exponent == 1 else base**exponent


def _sum_of_squares(first: Tensor, *others: Tensor) -> Tensor:
    total = first * first
    for other in others:
        total = add_product_(total, other, other)
    return total


def _length(*coordinates: Tensor) -> Tensor:
    return torch.sqrt_(clip_(_sum_of_squares(*coordinates), low=NEGLIGIBLE**2))
