"""JPEG, and the multi-picture JPEG (MPO) of cameras."""

import io
import struct
from typing import BinaryIO

import numpy as np
from PIL import Image, JpegImagePlugin

from lowlight_torch.io import _exif
from lowlight_torch.io._colour import cmyk_to_rgb
from lowlight_torch.io._types import Decoded, Metadata, Refusal, check_size

_SEGMENT_BYTES = 65533
_XMP_BYTES = 65504
_MAX_SIDE = 65500
_KEPT_SEGMENTS = {"APP13": b"\xff\xed", "COM": b"\xff\xfe"}  # IPTC captions, and comments
_MP_ENTRIES = 0xB002


def decode(file: BinaryIO, max_pixels: int) -> Decoded:
    image = JpegImagePlugin.jpeg_factory(file)
    check_size(*image.size, max_pixels)
    info = image.info
    samples = np.asarray(image)
    profile = info.get("icc_profile")
    if image.mode == "CMYK":
        samples, profile = cmyk_to_rgb(samples, profile), None
    kept = b"".join(
        _KEPT_SEGMENTS[name] + struct.pack(">H", len(body) + 2) + body
        for name, body in image.applist
        if name in _KEPT_SEGMENTS
    )
    metadata = Metadata(
        exif=info.get("exif"),
        icc_profile=profile,
        xmp=info.get("xmp"),
        dpi=_dpi(info.get("dpi")),
        _native={"jpeg": kept},
    )
    # An MPO's further pictures are mostly previews and gain maps of the first. Views are not.
    entries = getattr(image, "mpinfo", {}).get(_MP_ENTRIES, ())
    if any(entry["Attribute"]["MPType"].startswith("Multi-Frame") for entry in entries):
        return Decoded(samples, metadata, (f"only the first of its {len(entries)} views is read",))
    return Decoded(samples, metadata)


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    if max(samples.shape[:2]) > _MAX_SIDE:
        raise Refusal(f"a JPEG is at most {_MAX_SIDE} pixels a side; use PNG or TIFF")
    exif = metadata.exif and _exif.shrink(metadata.exif, _SEGMENT_BYTES - len(_exif.PREFIX))
    buffer = io.BytesIO()
    Image.fromarray(samples).save(
        buffer,
        "JPEG",
        quality=quality,
        subsampling="4:4:4" if quality >= 90 or samples.ndim == 2 else "4:2:0",
        exif=_exif.PREFIX + exif if exif else b"",
        icc_profile=metadata.icc_profile,
        xmp=metadata.xmp if len(metadata.xmp or b"") <= _XMP_BYTES else None,
        dpi=_dpi(metadata.dpi) or (0, 0),
        extra=metadata._native.get("jpeg", b""),
    )
    return buffer.getvalue()


def _dpi(dpi: tuple[float, float] | None) -> tuple[float, float] | None:
    return (float(dpi[0]), float(dpi[1])) if dpi and all(0 < d < 2**16 for d in dpi) else None
