"""AutoEnhance: add the exposure that a photo lacks, and remove the noise that this would amplify.

This project's own method; docs/auto-enhance.md gives the reasons for its steps.
"""

from typing import Annotated, Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import per_image
from lowlight_torch._contract.function import method
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Real, Strength
from lowlight_torch._runtime import Setting, clip, stage
from lowlight_torch.ops.statistics import block_means, image_mean, regrid

_THUMBNAIL_SIDE = 64
_BLACK, _SHADOW = 1 / 255, 0.2
# Brings a dark photo's mean to about `brightness`, through the curve of `_pixel_gain`.
_EXPOSURE_SCALE = 4.1
_MOST_EXPOSURE, _NIGHT_EXPOSURE = 160, 4
# The variance of the lightness, over its squared mean, from which a scene is taken for night.
_NIGHT_VARIANCE = 0.8
# Most good photos have less shadow than the first share; from the second on, it gets the full lift.
_BACKLIT_SHARES = (0.1, 0.35)
_BACKLIT_EXPOSURE = 2.2
# By default, regions at a third of white get half the extra exposure that black ones get.
_HIGHLIGHT_FALLOFF = 3
# The colour gain levels off here: dark sRGB values exaggerate saturation, casts and colour noise.
_MOST_COLOUR_GAIN = 10
_REGIONS = 24  # along the longer side
# Regions whose lightness differs by more than about twice the root of this get separate gains.
_EDGE_VARIANCE = 0.05**2


def _missing_gain(image: Tensor, brightness: Setting, shadows: Setting) -> Tensor:
    """1 plus, roughly, the larger of what the whole photo lacks and what its shadows lack."""
    side = max(1, min(image.shape[-2:]) // _THUMBNAIL_SIDE)
    lightness = block_means(image, side).amax(-3, keepdim=True)
    squared = lightness.square()
    # Pure black is a bar or a border, or at least nothing that a gain could bring back.
    counts = squared / (squared + _BLACK**2)
    share = counts / (image_mean(counts) + 1e-3)

    mean = image_mean(lightness * share) + _BLACK / 2
    reached = clip(mean / brightness, high=1)
    # Inversely proportional to the light in a dark photo, and easing to zero in a well-exposed one.
    exposure = _EXPOSURE_SCALE * (1 / reached - 1) * (1 - reached.square())
    # A few lights in the dark vary far more than a scene that is merely underexposed.
    spread = clip(image_mean(squared * share) / mean.square() - 1, low=0) / _NIGHT_VARIANCE
    limit = _NIGHT_EXPOSURE + _MOST_EXPOSURE / (1 + spread.square().square())
    exposure = exposure * (1 + (exposure / limit).square()).rsqrt()

    in_shadow = image_mean(share / (1 + (squared / _SHADOW**2).square()))
    low, high = _BACKLIT_SHARES
    ramp = clip((in_shadow - low) / (high - low), 0, 1)
    backlight = _BACKLIT_EXPOSURE * shadows * ramp.square() * (3 - 2 * ramp)
    # The hypotenuse, rounded off at zero, where it has a corner.
    return (exposure.square() + backlight.square() + 2**-8).sqrt() + (1 - 2**-4)


@stage()
def _relight(
    clean: Tensor,
    noisy: Tensor,
    lightness: Tensor,
    region: Tensor,
    *,
    gain: Setting,
    highlights: Setting,
    saturation: Setting,
) -> Tensor:
    extra = _extra_exposure(lightness, region, gain, highlights)
    # Where nothing is amplified, nothing is smoothed.
    clean = clean.lerp(noisy, _pixel_gain(lightness, extra).square().reciprocal())
    return _amplify(clean, _pixel_gain(_lightness(clean), extra), saturation)


def _lightness(image: Tensor) -> Tensor:
    return clip(image.amax(-3, keepdim=True), 0, 1)


def _extra_exposure(
    lightness: Tensor, region: Tensor, gain: Setting, highlights: Setting
) -> Tensor:
    """`gain` - 1 in black regions and less in lighter ones, but even enough to keep texture."""
    falloff = 1 + region * (_HIGHLIGHT_FALLOFF * highlights)
    # Fading out at white keeps the last few levels apart, which rounding would otherwise merge.
    return (1 - lightness.square().square()) * (gain - 1) / falloff


def _pixel_gain(lightness: Tensor, extra: Tensor) -> Tensor:
    """1 + `extra` at black, falling to 1 at white in such a way that nothing clips."""
    return (1 + extra) / (1 + extra * lightness)


def _amplify(image: Tensor, factor: Tensor, saturation: Setting) -> Tensor:
    """Multiply the luma by `factor`, and the chroma by less. That keeps the hue."""
    rise = (factor - 1) / (factor + (_MOST_COLOUR_GAIN - 1))
    colour_factor = 1 + rise * (saturation * (_MOST_COLOUR_GAIN - 1))
    return torch.addcmul(ops.luma(image) * (factor - colour_factor), image, colour_factor)


def _region_lightness(lightness: Tensor) -> Tensor:
    """A self-guided filter with its models on a coarse grid, so that no radius costs more."""
    size = lightness.shape[-2:]
    grid = [max(1, side * _REGIONS // max(*size, _REGIONS)) for side in size]
    mean, square = (regrid(x, grid) for x in (lightness, lightness.square()))
    flatness = _EDGE_VARIANCE / (square - mean.square() + _EDGE_VARIANCE)
    slope, offset = (regrid(x, size) for x in (1 - flatness, flatness * mean))
    return torch.addcmul(offset, slope, lightness)


def _estimate(
    image: Tensor,
    *,
    gain: Setting | None,
    noise: Setting | None,
    brightness: Setting,
    shadows: Setting,
) -> dict[str, Tensor]:
    if gain is None:
        gain = _missing_gain(image, brightness, shadows)
    if noise is None:
        noise = ops.estimate_noise(image)
    return {"gain": per_image(gain, image), "noise": per_image(noise, image)}


@method
def auto_enhance(
    image: Tensor,
    *,
    gain: Annotated[Setting | None, Real(1, 256, optional=True, usual=4)] = None,
    noise: Annotated[Setting | None, Real(0, 1, optional=True, usual=0.01)] = None,
    brightness: Annotated[Setting, Real(0.05, 1)] = 0.5,
    shadows: Annotated[Setting, Real(0, 4)] = 1.0,
    highlights: Annotated[Setting, Real(0, 8)] = 1.0,
    denoise: Annotated[Setting, Real(0, 4)] = 1.0,
    saturation: Annotated[Setting, Real(0, 4)] = 1.0,
    strength: Strength = 1.0,
    validate_args: bool = True,
) -> Tensor:
    """Brighten and denoise dark or backlit photos, and leave well-exposed ones alone.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        gain: The factor on the darkest tones, 1 (no change) to 256. By default it is estimated,
            as `brightness` and `shadows` direct.
        noise: The standard deviation of the noise in the input's luma, 0 to 1. By default it is
            estimated.
        brightness: The mean lightness from which a photo counts as well exposed, 0.05 to 1.
            Darker photos are brought most of the way to it.
        shadows: How much gain large dark regions call for, as in a backlit scene, 0 to 4.
        highlights: How far bright regions are spared, 0 (one curve for the whole photo) to 8.
        denoise: How much to smooth what is brightened, 0 (not at all) to 4.
        saturation: How much colour the added light has, 0 (none) to 4.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> night, day = torch.rand(3, 32, 32) / 10, 0.5 + torch.rand(3, 32, 32) / 2
    >>> result = ll.functional.auto_enhance(torch.stack([night, day]))
    >>> bool(result[0].mean() > 0.3), torch.allclose(result[1], day, atol=1e-3)
    (True, True)
    """
    if gain is None:
        gain = _missing_gain(image, brightness, shadows)
    clean = image
    if isinstance(denoise, Tensor) or denoise > 0:
        if noise is None:
            noise = ops.estimate_noise(image)
        clean = ops.denoise(image, noise * denoise * (1 - 1 / gain))
    lightness = _lightness(clean)
    region = _region_lightness(lightness)
    return _relight(
        clean, image, lightness, region, gain=gain, highlights=highlights, saturation=saturation
    )


class AutoEnhance(Method, function=auto_enhance):
    """`auto_enhance` as a layer. Keywords in a call override the settings that it holds.

    >>> layer, frames = ll.AutoEnhance(), torch.rand(4, 3, 32, 32) / 8
    >>> layer(frames, **layer.estimate(frames[0])).shape  # one exposure for all frames
    torch.Size([4, 3, 32, 32])
    """

    def __init__(
        self,
        *,
        gain: Setting | None = None,
        noise: Setting | None = None,
        brightness: Setting = 0.5,
        shadows: Setting = 1.0,
        highlights: Setting = 1.0,
        denoise: Setting = 1.0,
        saturation: Setting = 1.0,
        strength: Setting = 1.0,
        validate_args: bool = True,
    ) -> None:
        super().__init__(locals())

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return self._forward(image, **overrides)

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `gain` and `noise` that a call would use, one value of each per image."""
        return self._estimate(_estimate, image, **overrides)
