"""Raising the shadows that even a bracket's brightest exposure leaves too dark to see."""

from torch import Tensor

from lowlight_torch._contract.images import from_float, to_floats
from lowlight_torch.ops.tone_curves import sampled

_LEVEL = 1 / 255
# The darkest level that a screen tells from black, and the share of a picture that may lie below.
_VISIBLE, _HIDDEN_SHARE = 9 * _LEVEL, 0.01
# The lift fades out towards this value.
_MID_TONE = 0.5


def lift_shadows(picture: Tensor) -> Tensor:
    """Add the least to the darks of one `(1, C, H, W)` picture that makes nearly all visible.

    That is at most eight levels. Adding, unlike a gain, does not raise the noise.
    """
    (floats,) = to_floats([picture], validate=False)
    peaks = sampled(floats).amax(-3).flatten()
    is_black, is_hidden = peaks < _LEVEL / 2, peaks < _VISIBLE
    lift = float((_VISIBLE - peaks.quantile(_HIDDEN_SHARE)).clamp_max(_VISIBLE - _LEVEL))
    # A backdrop or a sky of pure black hides nothing, and would only turn grey.
    if lift <= 0 or 2 * is_black.sum() > is_hidden.sum():
        return picture
    return from_float(floats + lift * (1 - floats / _MID_TONE).relu() ** 2, picture.dtype)
