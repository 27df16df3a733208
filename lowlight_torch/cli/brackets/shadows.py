"""Keeping a fused picture's shadows and highlights visible."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from lowlight_torch._contract.images import from_float, to_floats
from lowlight_torch._registration.exposure_matching import sampled

_LEVEL = 1 / 255
# The darkest level that a screen tells from black, and the share of a picture that may lie below.
_VISIBLE, _HIDDEN_SHARE = 9 * _LEVEL, 0.01
# The lift fades out towards this value.
_MID_TONE = 0.5
# Either end keeps this share of the mean exposure's distance from it, up to this distance.
_SHARE, _MARGIN = 0.6, 0.1


def keep_ends(picture: Tensor, exposures: Sequence[Tensor]) -> Tensor:
    """Mend both ends of one `(1, C, H, W)` picture that was fused from these exposures.

    A blend with no halos overshoots black and white. The mean of the exposures has neither fault,
    and holds the detail of both ends, so the picture gives way to it there.
    """
    (floats,) = to_floats([picture], validate=False)
    shares = (to_floats([x], validate=False)[0] / len(exposures) for x in exposures)
    mean = reduce(torch.add, shares)
    floats = 1 - _kept_above(1 - _kept_above(floats, mean), 1 - mean)
    return from_float(_lifted(floats, mean), picture.dtype)


def _kept_above(floats: Tensor, mean: Tensor) -> Tensor:
    """A parabola that starts at the floor, and joins the identity at twice the floor."""
    floor = (_SHARE * mean).clamp(1e-6, _MARGIN)
    return floats + (floor - floats / 2).relu() ** 2 / floor


def _lifted(floats: Tensor, mean: Tensor) -> Tensor:
    """Add the least to the darks that makes nearly all of them visible.

    That is at most eight levels. Adding, unlike a gain, does not raise the noise.
    """
    peaks, given = (sampled(x).amax(-3).flatten() for x in (floats, mean))
    is_black, is_hidden = given < _LEVEL / 8, peaks < _VISIBLE
    lift = float((_VISIBLE - peaks.quantile(_HIDDEN_SHARE)).clamp_max(_VISIBLE - _LEVEL))
    # A backdrop or a sky of pure black hides nothing, and would only turn grey.
    if lift <= 0 or 2 * is_black.sum() > is_hidden.sum():
        return floats
    return floats + lift * (1 - floats / _MID_TONE).relu() ** 2
