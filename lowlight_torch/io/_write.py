"""From pixels and metadata to a file, within what its format can hold."""

import os
from dataclasses import replace

import numpy as np

from lowlight_torch.io import _exif
from lowlight_torch.io._atomic import write_atomically
from lowlight_torch.io._colour import fitting_profile
from lowlight_torch.io._formats import Format
from lowlight_torch.io._samples import convert, is_opaque
from lowlight_torch.io._types import ImageFileError, Metadata, Refusal

DEFAULT_QUALITY = 95


def write_picture(
    path: str | os.PathLike[str],
    pixels: np.ndarray,
    metadata: Metadata,
    format: Format,
    *,
    quality: int | None,
    overwrite: bool,
) -> None:
    """Write `(C, H, W)` pixels. All that can go wrong is an `OSError`."""
    try:
        samples = _interleave(pixels, metadata.alpha, format)
        metadata = replace(
            metadata,
            exif=_exif.parsable(metadata.exif),
            icc_profile=fitting_profile(metadata.icc_profile, samples.shape[-1]),
            _lossless=metadata._lossless and quality is None,
        )
        if samples.shape[-1] == 1:
            samples = samples[..., 0]
        data = format.codec().encode(samples, metadata, quality or DEFAULT_QUALITY)
    except Refusal as refusal:
        raise ImageFileError(None, str(refusal), os.fspath(path)) from None
    except MemoryError:
        raise
    except Exception as error:  # encoders share no class of error
        reason = f"cannot be encoded as {format.name.upper()} ({error})"
        raise ImageFileError(None, reason, os.fspath(path)) from error
    write_atomically(path, data, overwrite=overwrite)


def stored_dtype(dtype: np.dtype, format: Format) -> np.dtype:
    """The type in which `format` stores such pixels: their own, or else its deepest."""
    return dtype if dtype.name in format.dtypes else np.dtype(format.dtypes[-1])


def _interleave(pixels: np.ndarray, alpha: np.ndarray | None, format: Format) -> np.ndarray:
    dtype = stored_dtype(pixels.dtype, format)
    colours, alphas = list(convert(pixels, dtype)), []
    if alpha is not None:
        if 4 in format.channels:
            alphas = [convert(alpha, dtype)]
        elif not is_opaque(alpha):
            raise Refusal(f"{format.name.upper()} cannot hold its transparency; use PNG or TIFF")
    if len(colours + alphas) not in format.channels:
        colours *= 3
    return np.stack(colours + alphas, axis=-1)
