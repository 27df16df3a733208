"""Tone curves whose slope stays bounded at black."""

from torch import Tensor

from lowlight_torch.ops._pointwise import LOG2_E, Setting, clip, multiply_

# Just under the first 8-bit level, so that 8-bit images get the exact power.
TOE = 1 / 256
CAMERA_A, CAMERA_B = -0.3293, 1.1258


def power(x: Tensor, exponent: Setting, toe: float = TOE) -> Tensor:
    """`x ** exponent`, with a straight line from zero to `toe` in place of the infinite slope.

    >>> ll.ops.power(torch.tensor([0.0, 0.25, 1.0]), 0.5)
    tensor([0.0000, 0.5000, 1.0000])
    """
    return multiply_((clip(x, low=toe).log2() * (exponent - 1)).exp2_(), x)


def camera_response(
    image: Tensor, ratio: Setting, a: Setting = CAMERA_A, b: Setting = CAMERA_B
) -> Tensor:
    """The image at `ratio` times the exposure: exp(b (1 - k^a)) P^(k^a), not clamped.

    The model and its defaults are those of Ying, Li and Gao (2017). Tensor settings broadcast
    against the image.
    """
    gamma = ratio**a
    stops = (1 - gamma) * (b * LOG2_E)
    return multiply_(power(image, gamma), 2**stops)
