"""HEIC, through the optional pillow-heif."""

import io
from types import ModuleType
from typing import BinaryIO

import numpy as np

from lowlight_torch.io import _exif
from lowlight_torch.io._colour import profile_of_code_points
from lowlight_torch.io._samples import convert, is_opaque, unpremultiply
from lowlight_torch.io._types import Decoded, Metadata, Refusal, check_single, check_size

_LOSSLESS = -1


def decode(file: BinaryIO, max_pixels: int) -> Decoded:
    heif = _library().open_heif(file, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    width, height = heif.size
    check_size(width, height, max_pixels)
    check_single(len(heif), "images")
    info = heif.info
    profile = info.get("icc_profile")
    if not profile and (codes := info.get("nclx_profile")):
        primaries, curve = codes["color_primaries"], codes["transfer_characteristics"]
        profile = profile_of_code_points(primaries, curve)
    samples = np.asarray(heif)
    samples = convert(samples, samples.dtype, white=2 ** info["bit_depth"] - 1)
    if heif.premultiplied_alpha:
        samples = unpremultiply(samples)
    # libheif has turned the pixels as the container says. EXIF only repeats that turn.
    exif = _exif.upright_exif(_exif.parsable(info.get("exif")), width, height)
    xmp = _exif.upright_xmp(info.get("xmp"))
    return Decoded(samples, Metadata(exif=exif, icc_profile=profile, xmp=xmp))


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    height, width, channels = np.atleast_3d(samples).shape
    mode = {1: "L", 3: "RGB", 4: "RGBA"}[channels] + (";16" if samples.dtype == np.uint16 else "")
    buffer = io.BytesIO()
    _library().encode(
        mode,
        (width, height),
        samples.tobytes(),
        buffer,
        # One quality serves colours and alpha, and alpha must not change.
        quality=_LOSSLESS if channels == 4 and not is_opaque(samples[..., 3]) else quality,
        exif=metadata.exif and _exif.PREFIX + metadata.exif,
        icc_profile=metadata.icc_profile,
        xmp=metadata.xmp,
    )
    return buffer.getvalue()


def _library() -> ModuleType:
    try:
        import pillow_heif
    except ImportError:
        raise Refusal("HEIC needs the extra 'heic': pip install 'lowlight-torch[heic]'") from None
    return pillow_heif
