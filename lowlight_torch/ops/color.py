"""Colour conversions and balance, on `(..., C, H, W)` with C = 3 or 1."""

import torch
from torch import Tensor

from lowlight_torch._kernels import formula, kernel
from lowlight_torch._runtime import (
    clamp,
    clamp_keeping_gradient,
    constant,
    op,
    positive_power,
)
from lowlight_torch.ops._products import plus_product
from lowlight_torch.ops._statistics import image_mean

LUMA = (0.299, 0.587, 0.114)
_TO_LUMA = (LUMA,)
# Linear sRGB to XYZ, each row divided by the D65 white.
_XYZ = (
    (0.433953, 0.376219, 0.189828),
    (0.212671, 0.715160, 0.072169),
    (0.017758, 0.109477, 0.872765),
)
# Where sRGB's line meets its curve, in encoded and in linear values.
_ENCODED_KNEE, _LINEAR_KNEE = 0.04045, 0.0031308
_CURVE_AT_ENCODED_KNEE = ((_ENCODED_KNEE + 0.055) / 1.055) ** 2.4
_CURVE_AT_LINEAR_KNEE = _LINEAR_KNEE ** (1 / 2.4)
_LAB_KNEE = (6 / 29) ** 3


@kernel(
    "channels.mix",
    "transposed",
    suits=lambda image, matrix: image.shape[-3] == len(matrix[0]),
    is_fusible=True,
)
def mix_channels(image: Tensor, matrix: tuple[tuple[float, ...], ...]) -> Tensor:
    """One channel for each row of the matrix: the image's channels, weighted by that row."""
    first, *others = image.split(1, -3)
    if len(matrix) == 1:  # As numbers, the weights need no tensor.
        total = first * matrix[0][0]
        for channel, weight in zip(others, matrix[0][1:], strict=True):
            total.add_(channel, alpha=weight)
        return total
    weights, *columns = constant(matrix, image)[..., None, None].unbind(1)
    total = first * weights
    for channel, weights in zip(others, columns, strict=True):
        total = plus_product(total, channel, weights)
    return total


def joined(*planes: Tensor) -> Tensor:
    """One channel for each `(..., 1, H, W)` plane."""
    return torch.cat(planes, -3)


def channels(image: Tensor, count: int) -> tuple[Tensor, ...]:
    """The planes of an image that has so many."""
    return image.split([1] * count, -3)


def red_and_blue(image: Tensor) -> Tensor:
    return image[..., ::2, :, :]


def lightest(image: Tensor) -> Tensor:
    return image.amax(-3, keepdim=True)


def channel_sum(image: Tensor) -> Tensor:
    return image.sum(-3, keepdim=True)


def check_channels(image: Tensor) -> None:
    if image.ndim < 3 or image.shape[-3] not in (1, 3):
        raise ValueError(
            f"expected (..., C, H, W) with C = 3 or 1, got {tuple(image.shape)}; put the channels "
            "first and drop alpha, or take each plane as a grey image with image.unsqueeze(-3)"
        )


def as_rgb(image: Tensor) -> Tensor:
    check_channels(image)
    return image.expand(*image.shape[:-3], 3, -1, -1)


@op
def luma(image: Tensor) -> Tensor:
    """Y = 0.299 R + 0.587 G + 0.114 B, as `(..., 1, H, W)`.

    Args:
        image: `(..., C, H, W)`, with C = 3 or 1. A grey image is its own luma.
    """
    check_channels(image)
    return image if image.shape[-3] == 1 else luma_of_rgb(image)


def luma_of_rgb(image: Tensor) -> Tensor:
    return mix_channels(image, _TO_LUMA)


def _continued(curve: Tensor, below_knee: Tensor, slope: float) -> Tensor:
    """A curve, taken at max(x, knee), plus the straight line that continues it below the knee."""
    return torch.add(curve, below_knee, alpha=slope)


def _rise(curve: Tensor, start: float) -> Tensor:
    """How far a curve lies above its start. Rounding counts as none, so black stays exactly 0."""
    return clamp(curve - start * (1 + 16 * _epsilon(curve)), low=0)


def _epsilon(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps


@op
@formula()
def srgb_to_linear(image: Tensor) -> Tensor:
    """Decode sRGB values to linear light.

    Args:
        image: sRGB values of any shape, with white at 1.
    """
    upper = clamp(image, low=_ENCODED_KNEE)
    curve = positive_power((upper + 0.055) / 1.055, 2.4)
    rise = _rise(curve, _CURVE_AT_ENCODED_KNEE)
    return _continued(rise, image - upper + _ENCODED_KNEE, slope=1 / 12.92)


@op
@formula()
def linear_to_srgb(image: Tensor) -> Tensor:
    """Encode linear light as sRGB values.

    Args:
        image: Linear values of any shape, with white at 1.
    """
    upper = clamp(image, low=_LINEAR_KNEE)
    rise = _rise(positive_power(upper, 1 / 2.4), _CURVE_AT_LINEAR_KNEE)
    below_knee = image - upper
    below_knee += _LINEAR_KNEE
    below_knee *= 12.92
    return torch.add(below_knee, rise, alpha=1.055)


def cielab_roots(image: Tensor) -> Tensor:
    """CIELAB's f(X), f(Y), f(Z), of which L*, a* and b* are linear combinations.

    kornia's conversion takes three times the passes, which six exposures cannot afford.
    """
    return cielab_roots_of_rgb(as_rgb(image))


@formula(3)
def cielab_roots_of_rgb(image: Tensor) -> Tensor:
    xyz = mix_channels(srgb_to_linear(image), _XYZ)
    upper = clamp(xyz, low=_LAB_KNEE)
    return _continued(positive_power(upper, 1 / 3), xyz - upper, slope=29 / 6 * 29 / 6 / 3)


@op
def grey_world(image: Tensor) -> Tensor:
    """Scale each channel so that the three means agree, and clamp to [0, 1].

    A mean counts as at least 1/255, so that an empty channel gets a finite gain.

    Args:
        image: `(..., C, H, W)`, with C = 3 or 1.
    """
    means = image_mean(image).clamp_min(1 / 255)
    return clamp_keeping_gradient(image * (means.mean(-3, keepdim=True) / means))
