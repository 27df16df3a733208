"""Between the tone curve of a file and that of sRGB, which the methods assume."""

from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike

from lowlight_torch.io._colour import shown_in_srgb
from lowlight_torch.io._samples import convert, full_scale

_LEVELS = 65536
_NEAR_SRGB = 0.045  # gamma 2.2 strays from sRGB by up to 0.034, and gamma 1.8 by 0.075


class ToneCurve:
    """Re-encodes each channel, and leaves the primaries alone so that no colour is clipped."""

    def __init__(self, srgb_of_level: np.ndarray) -> None:
        self._stored, self._srgb = np.linspace(0, 1, _LEVELS), srgb_of_level

    def to_srgb(self, pixels: np.ndarray) -> np.ndarray:
        """Floats, since integers would merge levels."""
        if pixels.dtype.kind == "u":
            step = (_LEVELS - 1) // full_scale(pixels.dtype)
            return self._srgb[::step].astype(np.float32)[pixels]
        dtype = np.result_type(pixels.dtype, np.float32)
        return _interpolate(pixels, self._stored, self._srgb, dtype)

    def from_srgb(self, pixels: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        return _interpolate(pixels, self._srgb, self._stored, dtype)


@lru_cache(maxsize=16)
def tone_curve(profile: bytes | None) -> ToneCurve | None:
    """The curve of a profile's greys, or None if the methods can take its pixels as they are."""
    ramp = np.linspace(0, 1, _LEVELS, dtype=np.float32)
    shown = shown_in_srgb(ramp[None, :, None], profile) if profile else None
    if shown is None:
        return None
    curve = np.maximum.accumulate(shown[0, :, 1].astype(np.float64))
    if curve[-1] - curve[0] < 0.5:  # no photo's curve, and it could not be undone
        return None
    # The slight slope keeps levels apart that the profile merges, so that the way back is exact.
    curve += 1e-3 * (ramp * ramp + ramp)
    curve = (curve - curve[0]) / (curve[-1] - curve[0])
    return ToneCurve(curve) if np.abs(curve - ramp).max() > _NEAR_SRGB else None


def _interpolate(pixels: np.ndarray, x: np.ndarray, y: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Plane by plane, since `np.interp` works in float64."""
    return np.stack([convert(np.interp(convert(p, np.float64), x, y), dtype) for p in pixels])
