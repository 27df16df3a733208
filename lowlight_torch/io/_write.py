"""From pixels and metadata to a file, within what its format can hold."""

import os
from dataclasses import replace

import numpy as np

from lowlight_torch.io import _exif
from lowlight_torch.io._colour import differs_from_srgb, fitting_profile, shown_in_srgb
from lowlight_torch.io._formats import Format
from lowlight_torch.io._orientation import stated_orientation
from lowlight_torch.io._samples import convert, is_opaque
from lowlight_torch.io._types import ImageFileError, Metadata, Refusal


def encode_picture(
    pixels: np.ndarray,
    metadata: Metadata,
    format: Format,
    quality: int | None,
    path: str | os.PathLike[str] = "",
) -> bytes:
    """The file for `(C, H, W)` pixels. What goes wrong is an `ImageFileError` that names `path`."""
    try:
        return _encoded(pixels, metadata, format, quality)
    except Refusal as refusal:
        raise ImageFileError(None, str(refusal), os.fspath(path)) from None
    except MemoryError:
        raise
    except Exception as error:  # encoders share no class of error
        reason = f"cannot be encoded as {format.name.upper()} ({str(error).strip()})"
        raise ImageFileError(None, reason, os.fspath(path)) from error


def _encoded(pixels: np.ndarray, metadata: Metadata, format: Format, quality: int | None) -> bytes:
    dtype = pixels.dtype if pixels.dtype.name in format.dtypes else np.dtype(format.dtypes[-1])
    alphas = _alphas(metadata.alpha, format)
    if len(pixels) > max(format.channels):
        raise Refusal(f"{format.name.upper()} holds only grey; use PPM for colour")
    copies = 1 if len(pixels) + len(alphas) in format.channels else 3
    profile = fitting_profile(metadata.icc_profile, len(pixels) * copies)
    if metadata.icc_profile and not (profile and format.holds_metadata):
        pixels, profile = _in_srgb(pixels, metadata.icc_profile), None
    pixels = convert(pixels, dtype)
    samples = pixels.transpose(1, 2, 0)
    if alphas or copies > 1 or not samples.flags.c_contiguous:  # this is the quickest way to copy
        samples = np.stack([*pixels] * copies + [convert(alpha, dtype) for alpha in alphas], -1)
    exif = None if metadata.exif == _exif.EMPTY else _exif.parsable(metadata.exif)
    metadata = replace(
        metadata,
        exif=exif and _exif.cleaned(exif),
        icc_profile=profile,
        dpi=metadata.dpi if metadata.dpi and min(metadata.dpi) > 0 else None,
        _native=metadata._native if metadata.exif else {},  # free text can hold a location too
        _lossless=metadata._lossless and quality is None,
    )
    samples = samples.ravel().reshape(samples.shape[: 2 + (samples.shape[2] > 1)])  # plain strides
    return format.codec().encode(samples, metadata, quality or format.quality)


def stripped(metadata: Metadata) -> Metadata:
    """Only what decides how the picture looks: alpha, colours, and a turn not yet applied."""
    orientation = stated_orientation(replace(metadata, exif=_exif.parsable(metadata.exif)))
    exif = _exif.with_orientation(None, orientation)
    return replace(metadata, exif=exif, xmp=None, dpi=None, _native={})


def _alphas(alpha: np.ndarray | None, format: Format) -> list[np.ndarray]:
    if alpha is not None and 4 in format.channels:
        return [alpha]
    if alpha is not None and not is_opaque(alpha):
        raise Refusal(f"{format.name.upper()} cannot hold its transparency; use PNG or TIFF")
    return []


def _in_srgb(pixels: np.ndarray, profile: bytes) -> np.ndarray:
    """The pixels that look the same without their profile, as viewers take those for sRGB."""
    is_grey_profile = fitting_profile(profile, 1) is not None
    if not (is_grey_profile or fitting_profile(profile, 3)) or not differs_from_srgb(profile):
        return pixels
    colours = convert(pixels, np.float32)
    if is_grey_profile:  # its curve serves each channel
        shown = shown_in_srgb(colours.reshape(-1, pixels.shape[2], 1), profile)
        return pixels if shown is None else shown[..., 1].reshape(pixels.shape)
    shown = shown_in_srgb(colours.transpose(1, 2, 0), profile)
    if shown is None:
        return pixels
    return shown.transpose(2, 0, 1) if len(pixels) == 3 else shown[None, ..., 1]
