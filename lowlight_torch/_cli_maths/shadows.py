"""Keeping a fused picture's shadows visible."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from lowlight_torch._contract.images import from_float, to_floats
from lowlight_torch.ops.tone_curves import sampled

_LEVEL = 1 / 255
# The darkest level that a screen tells from black, and the share of a picture that may lie below.
_VISIBLE, _HIDDEN_SHARE = 9 * _LEVEL, 0.01
# The lift fades out towards this value.
_MID_TONE = 0.5


def keep_shadows(picture: Tensor, exposures: Sequence[Tensor]) -> Tensor:
    """Mend the darkest tones of one `(1, C, H, W)` picture that was fused from these exposures."""
    (floats,) = to_floats([picture], validate=False)
    # Beside a bright region a blend undershoots, and crushes what even the darkest exposure shows.
    darkest = reduce(torch.minimum, (to_floats([x], validate=False)[0] for x in exposures))
    return from_float(_lifted(floats.maximum(darkest.clamp_max(_VISIBLE))), picture.dtype)


def _lifted(floats: Tensor) -> Tensor:
    """Add the least to the darks that makes nearly all of them visible.

    That is at most eight levels. Adding, unlike a gain, does not raise the noise.
    """
    peaks = sampled(floats).amax(-3).flatten()
    is_black, is_hidden = peaks < _LEVEL / 2, peaks < _VISIBLE
    lift = float((_VISIBLE - peaks.quantile(_HIDDEN_SHARE)).clamp_max(_VISIBLE - _LEVEL))
    # A backdrop or a sky of pure black hides nothing, and would only turn grey.
    if lift <= 0 or 2 * is_black.sum() > is_hidden.sum():
        return floats
    return floats + lift * (1 - floats / _MID_TONE).relu() ** 2
