"""Changing the depth and the alpha convention of pixel values."""

import numpy as np
from numpy.typing import DTypeLike

_LOWEST, _HIGHEST = -0.5, 1.5  # as in the methods, whose module needs torch


def full_scale(dtype: np.dtype) -> int:
    """The value of white in samples that fill this type."""
    return int(np.iinfo(dtype).max) if dtype.kind == "u" else 1


def convert(samples: np.ndarray, dtype: DTypeLike, *, white: float | None = None) -> np.ndarray:
    """Rescale to the full range of `dtype`. `white` is for samples that do not fill their type."""
    dtype = np.dtype(dtype)
    white = white or full_scale(samples.dtype)
    if samples.dtype == dtype and white == full_scale(dtype):
        return samples
    scaled = samples.astype(np.result_type(samples.dtype, dtype, np.float32))
    scaled *= full_scale(dtype) / white
    if dtype.kind == "u":
        np.rint(scaled, out=scaled)
    return scaled.clip(0, full_scale(dtype), out=scaled).astype(dtype, copy=False)


def is_overshoot(low: float, high: float) -> bool:
    """Whether floats of this span are [0, 1] but for resizing or noise. NaN is not."""
    return _LOWEST <= low <= high <= _HIGHEST


def is_opaque(alpha: np.ndarray) -> bool:
    return bool((alpha == full_scale(alpha.dtype)).all())


def over_black(pixels: np.ndarray, alpha: np.ndarray | None) -> np.ndarray:
    """`(C, H, W)` pixels that show nothing of what their transparency hides."""
    if alpha is None or is_opaque(alpha):
        return pixels
    shown = pixels * convert(alpha, np.float32)
    return (np.rint(shown) if pixels.dtype.kind == "u" else shown).astype(pixels.dtype)


def unpremultiply(samples: np.ndarray) -> np.ndarray:
    """Divide colours by alpha (the last channel), or soft edges would be enhanced as shadows."""
    colour, alpha = samples[..., :-1].astype(np.float32), samples[..., -1:]
    # Floats that were out of range stay so, to be refused or scaled and not clipped unseen.
    low, high = (colour.min(), colour.max()) if samples.dtype.kind == "f" else (0, 1)
    np.divide(colour, alpha, out=colour, where=alpha > 0)
    colour = colour.clip(min(low, 0), max(high, 1))
    colour = colour.astype(alpha.dtype) if alpha.dtype.kind == "f" else convert(colour, alpha.dtype)
    return np.concatenate([colour, alpha], axis=-1)


def collapse_grey(samples: np.ndarray) -> np.ndarray:
    """One channel for an expanded palette image that has no colour. Alpha stays."""
    if samples.ndim == 3 and (samples[..., 1:3] == samples[..., :1]).all():
        return samples[..., 2:]
    return samples
