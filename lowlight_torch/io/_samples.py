"""Changing the depth and the alpha convention of pixel values."""

import numpy as np
from numpy.typing import DTypeLike


def _white(dtype: np.dtype) -> int:
    return int(np.iinfo(dtype).max) if dtype.kind == "u" else 1


def convert(samples: np.ndarray, dtype: DTypeLike, *, white: int | None = None) -> np.ndarray:
    """Rescale to the full range of `dtype`. `white` is for samples that do not fill their type."""
    dtype = np.dtype(dtype)
    white = white or _white(samples.dtype)
    if samples.dtype == dtype and white == _white(dtype):
        return samples
    scaled = samples.astype(np.result_type(samples.dtype, dtype, np.float32))
    scaled *= _white(dtype) / white
    if dtype.kind == "u":
        np.rint(scaled, out=scaled)
    return scaled.clip(0, _white(dtype), out=scaled).astype(dtype, copy=False)


def is_opaque(alpha: np.ndarray) -> bool:
    return bool((alpha == _white(alpha.dtype)).all())


def unpremultiply(samples: np.ndarray) -> np.ndarray:
    """Divide colours by alpha (the last channel), or soft edges would be enhanced as shadows."""
    colour, alpha = samples[..., :-1].astype(np.float32), samples[..., -1:]
    np.divide(colour, alpha, out=colour, where=alpha > 0)
    return np.concatenate([convert(colour.clip(0, 1), samples.dtype), alpha], axis=-1)


def collapse_grey(samples: np.ndarray) -> np.ndarray:
    """One channel for an expanded palette image that has no colour. Alpha stays."""
    if samples.ndim == 3 and (samples[..., 1:3] == samples[..., :1]).all():
        return samples[..., 2:]
    return samples
