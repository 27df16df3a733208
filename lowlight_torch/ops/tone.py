"""Tone curves whose slope stays bounded at black."""

import math

from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, clamp, clamp_keeping_gradient, op, positive_power

# Just under the first 8-bit level, so that 8-bit images get the exact power.
TOE = 1 / 256
CAMERA_A, CAMERA_B = -0.3293, 1.1258


@op
@formula()
def power(x: Tensor, exponent: Setting, toe: float = TOE) -> Tensor:
    """`x ** exponent`, with a straight line near zero in place of the infinite slope.

    Args:
        x: Any tensor. Values below zero count as zero.
        exponent: A number, or a tensor that broadcasts against `x`.
        toe: Where the line meets the curve. The default lies just under the first 8-bit level.

    >>> ll.ops.power(torch.tensor([0.0, 0.25, 1.0]), 0.5)
    tensor([0.0000, 0.5000, 1.0000])
    """
    return toed_power(clamp_keeping_gradient(x, 0, math.inf), exponent, toe)


@formula()
def toed_power(x: Tensor, exponent: Setting, toe: float = TOE) -> Tensor:
    """`power`, for values that are known not to be negative."""
    return positive_power(clamp(x, low=toe), exponent - 1) * x


@op
def camera_response(
    image: Tensor, ratio: Setting, a: Setting = CAMERA_A, b: Setting = CAMERA_B
) -> Tensor:
    """The photo P at k times the exposure: exp(b (1 - k^a)) P^(k^a), not clamped.

    The model and its defaults are those of Ying, Li and Gao (2017). Tensor settings broadcast
    against the image.

    Args:
        image: P, with values in [0, 1].
        ratio: k, the new exposure over the old.
        a: The camera's constant that sets how the exponent falls as k grows.
        b: The camera's constant that sets the factor.
    """
    gamma, beta = camera_curve(ratio, a, b)
    return _scaled_power(image, gamma, beta)


@formula()
def _scaled_power(x: Tensor, exponent: Setting, factor: Setting) -> Tensor:
    return factor * power(x, exponent)


def camera_curve(
    ratio: Setting, a: Setting = CAMERA_A, b: Setting = CAMERA_B
) -> tuple[Setting, Setting]:
    """The exponent and the factor of `camera_response`."""
    gamma = ratio**a
    exponent = b * (1 - gamma)
    return gamma, exponent.exp() if isinstance(exponent, Tensor) else math.exp(exponent)
