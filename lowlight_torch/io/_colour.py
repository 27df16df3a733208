"""Colour profiles: which pixels they fit, and turning other colour descriptions into ours."""

import imagecodecs
import numpy as np

from lowlight_torch.io._samples import convert
from lowlight_torch.io._types import Refusal

_SPACES = {1: b"GRAY", 2: b"GRAY", 3: b"RGB ", 4: b"RGB "}

# Code points of ITU-T H.273, which AVIF, HEIC and PNG may use in place of a profile.
_HDR_CURVES = {16: "PQ", 18: "HLG"}
_WIDE_PRIMARIES = {
    9: (0.708, 0.292, 1, 0.170, 0.797, 1, 0.131, 0.046, 1),  # BT.2020
    12: (0.680, 0.320, 1, 0.265, 0.690, 1, 0.150, 0.060, 1),  # Display P3
}
_D65 = (0.3127, 0.3290, 1)


def fitting_profile(profile: bytes | None, channels: int) -> bytes | None:
    """The profile, if it describes pixels of this many channels."""
    return profile if profile and profile[16:20] == _SPACES[channels] else None


def cmyk_to_rgb(inks: np.ndarray, profile: bytes | None) -> np.ndarray:
    """sRGB from `(H, W, 4)` inks: through their profile, or as ideal inks if there is none."""
    if profile and profile[16:20] == b"CMYK":
        srgb = imagecodecs.cms_profile("srgb")
        inks = np.ascontiguousarray(inks)
        return imagecodecs.cms_transform(
            inks, profile, srgb, colorspace="cmyk", outcolorspace="rgb"
        )
    passed = 1 - convert(inks, np.float32)
    return convert(passed[..., :3] * passed[..., 3:], inks.dtype)


def profile_of_code_points(primaries: int, curve: int) -> bytes | None:
    """A profile for a wide gamut given by code points, so that any output format can keep it."""
    if curve in _HDR_CURVES:
        raise Refusal(
            f"it is HDR (the {_HDR_CURVES[curve]} curve), and the methods expect standard "
            "dynamic range; export it as SDR first"
        )
    if primaries not in _WIDE_PRIMARIES:
        return None
    level = np.linspace(0, 1, 1024, dtype=np.float32)
    srgb_curve = np.where(level <= 0.04045, level / 12.92, ((level + 0.055) / 1.055) ** 2.4)
    return imagecodecs.cms_profile(
        "rgb", whitepoint=_D65, primaries=_WIDE_PRIMARIES[primaries], transferfunction=srgb_curve
    )
