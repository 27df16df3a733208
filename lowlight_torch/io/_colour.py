"""Colour profiles: making one from other colour descriptions, and converting pixels by one."""

import struct
from functools import lru_cache

import imagecodecs
import numpy as np

from lowlight_torch.io._samples import convert
from lowlight_torch.io._types import Refusal

_SPACES = {1: b"GRAY", 2: b"GRAY", 3: b"RGB ", 4: b"RGB "}
_RELATIVE_COLORIMETRIC = 1

# The x and y of white, red, green and blue.
Chromaticities = tuple[float, ...]
_D65, _ILLUMINANT_C = (0.3127, 0.3290), (0.310, 0.316)
_SRGB = (*_D65, 0.640, 0.330, 0.300, 0.600, 0.150, 0.060)
ADOBE_GAMMA, ADOBE_RGB = 563 / 256, (*_D65, 0.640, 0.330, 0.210, 0.710, 0.150, 0.060)
_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060)

# Code points of ITU-T H.273, which AVIF, HEIC and PNG may use in place of a profile. Those of
# standard video are close to sRGB's and commonly shown as sRGB, so they are not listed.
_PRIMARIES = {
    4: (*_ILLUMINANT_C, 0.670, 0.330, 0.210, 0.710, 0.140, 0.080),  # NTSC of 1953
    8: (*_ILLUMINANT_C, 0.681, 0.319, 0.243, 0.692, 0.145, 0.049),  # film
    9: (*_D65, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046),  # BT.2020
    11: (0.314, 0.351, *_P3),  # cinema
    12: (*_D65, *_P3),  # Display P3
}
_GAMMAS = {5: 2.8, 8: 1.0, 17: 2.6}
_HDR_CURVES = {16: "PQ", 18: "HLG"}
_LOG_CURVES, _XYZ = (9, 10), 10
_ANY_DATE = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)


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


def to_srgb_primaries(primaries: int) -> np.ndarray:
    """The matrix from light in the primaries with this code to sRGB's. White stays white."""

    def to_xyz(points: Chromaticities) -> np.ndarray:
        white, *colours = (
            [x, y, 1 - x - y] for x, y in zip(points[::2], points[1::2], strict=True)
        )
        return np.transpose(colours) * np.linalg.solve(np.transpose(colours), white)

    return np.linalg.solve(to_xyz(_SRGB), to_xyz(_D65 + _PRIMARIES.get(primaries, _SRGB)[2:]))


def profile_of_code_points(primaries: int, curve: int, *, is_grey: bool) -> bytes | None:
    """A profile that says the same, so that any output format can keep it. None for sRGB."""
    if curve in _HDR_CURVES:
        raise Refusal(
            f"it is HDR (the {_HDR_CURVES[curve]} curve), and the methods expect standard "
            "dynamic range; export it as SDR first"
        )
    if curve in _LOG_CURVES or primaries == _XYZ:
        what = "a logarithmic curve" if curve in _LOG_CURVES else "XYZ colours"
        raise Refusal(f"it has {what}, which is not supported; export it as sRGB first")
    return profile_of_gamma(_GAMMAS.get(curve), _PRIMARIES.get(primaries), is_grey=is_grey)


@lru_cache(maxsize=16)
def profile_of_gamma(
    gamma: float | None, points: Chromaticities | None, *, is_grey: bool
) -> bytes | None:
    """A profile for light = value ** gamma; what is None is as in sRGB. None for sRGB itself."""
    if gamma is not None and not 0.1 <= gamma <= 10:
        gamma = None  # nonsense, which viewers ignore too
    if is_grey or not points or min(points[1::2]) <= 0 or np.allclose(points, _SRGB, atol=0.005):
        points = _SRGB
    # Before PNG had a chunk for it, gamma 2.2 was the way to say sRGB, and many tools still do.
    if points == _SRGB and (gamma is None or abs(gamma - 2.2) < 0.05):
        return None
    level = np.linspace(0, 1, 1024, dtype=np.float32)
    srgb_curve = np.where(level <= 0.04045, level / 12.92, ((level + 0.055) / 1.055) ** 2.4)
    white, red, green, blue = ((x, y, 1) for x, y in zip(points[::2], points[1::2], strict=True))
    try:
        profile = imagecodecs.cms_profile(
            "gray" if is_grey else "rgb",
            whitepoint=white,
            primaries=None if is_grey else (*red, *green, *blue),
            transferfunction=None if gamma else srgb_curve,
            gamma=gamma,
        )
    except imagecodecs.CmsError:  # primaries that span no gamut
        return profile_of_gamma(gamma, None, is_grey=is_grey) if points != _SRGB else None
    return profile[:24] + _ANY_DATE + profile[36:]  # equal descriptions give equal bytes


def shown_in_srgb(colours: np.ndarray, profile: bytes) -> np.ndarray | None:
    """Float `(H, W, 3)` sRGB from float grey or RGB, or None if the profile cannot be used."""
    is_grey = profile[16:20] == _SPACES[1]
    shape = (*colours.shape[:2], 1 if is_grey else 3)
    colours = np.ascontiguousarray(np.broadcast_to(colours, shape), np.float32)
    try:
        shown = imagecodecs.cms_transform(
            colours[..., 0] if is_grey else colours,
            profile,
            imagecodecs.cms_profile("srgb"),
            colorspace="gray" if is_grey else "rgb",
            outcolorspace="rgb",
            intent=_RELATIVE_COLORIMETRIC,
        )
    except imagecodecs.CmsError:
        return None
    return np.nan_to_num(shown, copy=False).clip(0, 1, out=shown)


@lru_cache(maxsize=16)
def differs_from_srgb(profile: bytes) -> bool:
    """Whether a viewer would show other colours without it. One that it cannot use, it ignores."""
    steps = np.linspace(0, 1, 9, dtype=np.float32)[1:] ** 2
    is_grey = profile[16:20] == _SPACES[1]
    probe = np.stack(np.meshgrid(*[steps] * (1 if is_grey else 3)), axis=-1)
    probe = probe.reshape(1, -1, probe.shape[-1])
    shown = shown_in_srgb(probe, profile)
    # The sRGB profiles in circulation differ from one another by up to two levels.
    return shown is not None and bool(np.abs(shown - probe).max() > 2.5 / 255)
