"""AVIF. Pillow handles metadata and 8-bit pixels; imagecodecs reads 10 and 12 bits."""

import io
import re
import struct
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin, Image

from lowlight_torch.io import _exif
from lowlight_torch.io._colour import profile_of_code_points
from lowlight_torch.io._samples import convert
from lowlight_torch.io._types import Decoded, Metadata, check_single, check_size

_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20


def decode(file: BinaryIO, max_pixels: int) -> Decoded:
    image = AvifImagePlugin.AvifImageFile(file)
    check_size(*image.size, max_pixels)
    check_single(image.n_frames, "frames")
    file.seek(0)
    data = file.read()
    # Neither library tells the depth or the code points. The main image's properties come first.
    properties = _properties(data)
    profile = image.info.get("icc_profile")
    if not profile and (colour := re.search(rb"colrnclx(....)", properties, re.DOTALL)):
        profile = profile_of_code_points(*struct.unpack(">HH", colour[1]))
    flags = properties[properties.index(b"av1C") + 6]
    if flags & _HIGH_DEPTH:
        bits = 12 if flags & _TWELVE_BITS else 10
        samples = convert(imagecodecs.avif_decode(data), np.uint16, white=2**bits - 1)
    else:
        samples = np.asarray(image)
    # Only the container turns an AVIF, and Pillow has put its turn into the EXIF.
    xmp = _exif.upright_xmp(image.info.get("xmp"))
    return Decoded(samples, Metadata(exif=image.info.get("exif"), icc_profile=profile, xmp=xmp))


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    has_alpha = samples.shape[2:] == (4,)
    buffer = io.BytesIO()
    Image.fromarray(samples).save(
        buffer,
        "AVIF",
        quality=quality,
        subsampling="4:0:0" if samples.ndim == 2 else "4:4:4" if quality >= 90 else "4:2:0",
        advanced={"alpha:lossless": "1"} if has_alpha else None,
        # Pillow rebuilds a block that has an orientation, and spoils non-ASCII text as it does.
        exif=metadata.exif and _exif.without_orientation(metadata.exif),
        icc_profile=metadata.icc_profile,
        xmp=metadata.xmp,
    )
    return buffer.getvalue()


def _properties(data: bytes) -> bytes:
    """The body of the `ipco` box."""
    start = data.index(b"ipco")
    return data[start + 4 : start - 4 + int.from_bytes(data[start - 4 : start])]
