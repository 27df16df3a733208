"""AutoEnhance: add the exposure that a photo lacks, and remove the noise that this would amplify.

This project's own method; docs/auto-enhance.md gives the reasons for its steps.
"""

from typing import Annotated, Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import per_image
from lowlight_torch._contract.function import method
from lowlight_torch._contract.masks import Mask
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Real, Strength
from lowlight_torch._runtime import Setting, clamp, exp, materialize, product, stage
from lowlight_torch.methods._exposure import (
    CELLS,
    black_level,
    depths,
    floor_level,
    missing_gain,
    survey,
)
from lowlight_torch.methods._white_balance import light_colour, white_balanced
from lowlight_torch.ops.noise import estimate_blocking, evident_noise
from lowlight_torch.ops.statistics import Grid

# The contrast raises noise too, so more is smoothed than was measured. Plain blocks add to it.
_NOISE_MARGIN, _BLOCK_NOISE = 1.38, 0.7 / 255
# Regions are judged at this share of the extra exposure, where they are not yet near white.
_PREVIEW = 0.23
_REGION_RADIUS = 1  # in cells
# A region whose cells vary by more than about a quarter of this lies across an edge.
_EDGE_VARIANCE = 0.12**2
# By default, the extra exposure of a region is divided by 1 + this times its tone squared.
_HIGHLIGHT_FALLOFF = 4.6
# How fast the exposure grows with a pixel's tone over its region's, and with its tone squared.
_LOCAL_CONTRAST, _GLOBAL_CONTRAST = 3.6, 1.25
# At this gain the local contrast is halved, since it would mostly be that of noise.
_NOISY_GAIN = 25
# What lies under the floor rises by less than this, and at most doubles.
_EMPTY_LIFT = 8 / 255
_LEAST_HEIGHT = 0.1 / 255
# The colour gain starts at this share of the luma's, and levels off: dark sRGB values exaggerate
# saturation, casts and colour noise.
_COLOUR_SHARE, _MOST_COLOUR_GAIN = 0.82, 22


@stage()
def _preview(image: Tensor, *, extra: Tensor, black: Tensor) -> tuple[Tensor, Tensor]:
    """The luma under one gentle curve for the whole photo, and each pixel's height above black."""
    luma = clamp(ops.luma(image) - black, 0, 1)
    tone = luma * _pixel_gain(luma, extra)
    height = (luma + clamp(image.amax(-3, keepdim=True) - black, 0, 1)) / 2
    return ops.luma(tone), ops.luma(height)  # A map of the gain may have given them colour.


def _region_models(tone: Tensor, height: Tensor) -> tuple[Tensor, Tensor]:
    """A self-guided filter on the grid: a pixel's region has the tone `offset + slope * tone`.

    Only whole cells count towards an edge, so texture is detail however strong it is. The third
    plane is the mean height nearby.
    """
    grid = Grid.over(tone, CELLS)
    cells = grid.shrink(tone)
    moments = ops.box_filter(torch.cat([cells, cells.square()], -3), _REGION_RADIUS)
    mean, square = moments.split(1, -3)
    # So steep a fall leaves no halo in the regions that only touch an edge.
    flatness = (1 + (square - mean.square()) / _EDGE_VARIANCE) ** -4
    return grid.enlarge(torch.cat([flatness * mean, 1 - flatness, grid.shrink(height)], -3))


@stage()
def _relight(
    clean: Tensor,
    noisy: Tensor,
    tone: Tensor,
    height: Tensor,
    windows: Tensor,
    *,
    models: Tensor,
    extra: Tensor,
    black: Tensor,
    removed: Tensor,
    floor: Tensor,
    highlights: Tensor,
    local_contrast: Tensor,
    saturation: Setting,
) -> Tensor:
    """`extra` is the gain less 1, and `removed` is the share of `black` to take off."""
    offset, slope, nearby = product(windows, models).split(1, -3)
    region = offset + slope * tone
    # Sparing bright regions flattens the photo, and the contrast makes up for it.
    contrast = local_contrast * (tone - region) + _GLOBAL_CONTRAST * tone.square()
    extra = extra * exp(contrast, rate=2 * highlights / (1 + highlights))
    extra = extra / (1 + region.square() * (_HIGHLIGHT_FALLOFF * highlights))

    # Where nothing is amplified, nothing is smoothed.
    image = _mixed(clean, noisy, share=(1 + extra * (1 - tone).square()) ** -2)
    luma, lightness = ops.luma(image), clamp(image.amax(-3, keepdim=True), 0, 1)
    # The veil is `black` at that level and thins out towards white. What is darker keeps its order.
    veil = torch.minimum(luma, (1 - lightness) * (black / (1 - black))) * removed
    lightness = lightness - veil

    # Only what stands above the floor is lifted. Asking that of the surroundings too leaves out
    # specks of noise, and asking it of the pixel leaves no glow around lights.
    height = height - clamp(height - nearby, low=0) * clamp(highlights, high=1)
    empty = 1 - 1 / (1 + (floor / (height + _LEAST_HEIGHT)).square().square())
    extra = extra - empty * clamp(extra - _EMPTY_LIFT / (height + _EMPTY_LIFT), low=0)
    # Fading out at white keeps the last few levels apart, which rounding would otherwise merge.
    factor = _pixel_gain(lightness, extra * (1 - lightness.square()))
    # The chroma grows less than the luma, and the hue stays.
    rise = (factor - 1) / (factor + (_MOST_COLOUR_GAIN - 1))
    colour_factor = 1 + rise * (saturation * (_COLOUR_SHARE * _MOST_COLOUR_GAIN))
    grey = (luma - veil) * factor - luma * colour_factor
    return _scaled_and_lifted(image, colour_factor, grey)


def _mixed(image: Tensor, other: Tensor, share: Tensor) -> Tensor:
    """Each channel with one plane's share of the other image."""
    return image.lerp(other, materialize(share))


def _scaled_and_lifted(image: Tensor, factor: Tensor, grey: Tensor) -> Tensor:
    """factor * image + grey, with the same two planes for each channel."""
    return torch.addcmul(materialize(grey), image, materialize(factor))


def _pixel_gain(lightness: Tensor, extra: Setting) -> Tensor:
    """1 + `extra` at black, falling to 1 at white in such a way that nothing clips."""
    return (1 + extra) / (1 + extra * lightness)


def _exposure(
    image: Tensor,
    gain: Setting | None,
    black: Setting | None,
    floor: Setting | None,
    brightness: Setting,
    shadows: Setting,
    max_gain: Setting,
) -> tuple[Tensor, Tensor, Tensor]:
    """The gain, the black level and the floor, each as given or else estimated."""
    if gain is None or black is None or floor is None:
        cells = survey(image)
        depth = depths(cells)
        black = black_level(cells, depth) if black is None else black
        floor = floor_level(cells, depth, black) if floor is None else floor
        if gain is None:
            gain = missing_gain(cells, depth, black, brightness, shadows)
            gain = torch.minimum(gain, per_image(max_gain, image))
    return per_image(gain, image), per_image(black, image), per_image(floor, image)


def _flaws(
    image: Tensor, black: Tensor, noise: Setting | None, blocking: Setting | None
) -> tuple[Tensor, Tensor]:
    """The noise and the blocking, likewise."""
    blocking = estimate_blocking(image) if blocking is None else blocking
    noise = evident_noise(image, black, blocking) if noise is None else noise
    return per_image(noise, image), per_image(blocking, image)


def _cast(image: Tensor, red: Setting | None, blue: Setting | None) -> tuple[Tensor, Tensor]:
    """The light's red and blue, likewise."""
    if red is None or blue is None:
        found = light_colour(image)
        red, blue = found[0] if red is None else red, found[1] if blue is None else blue
    return per_image(red, image), per_image(blue, image)


def _with_black_bars(image: Tensor, mask: Tensor | None) -> Tensor:
    """The estimates leave bars out, so their grid then lies on the picture alone."""
    return image if mask is None else image * mask


def _estimate(
    image: Tensor,
    *,
    gain: Setting | None,
    noise: Setting | None,
    black: Setting | None,
    blocking: Setting | None,
    brightness: Setting,
    shadows: Setting,
    max_gain: Setting,
    floor: Setting | None,
    cast_red: Setting | None,
    cast_blue: Setting | None,
    mask: Tensor | None,
) -> dict[str, Tensor]:
    barred = _with_black_bars(image, mask)
    gain, black, floor = _exposure(barred, gain, black, floor, brightness, shadows, max_gain)
    noise, blocking = _flaws(barred, black, noise, blocking)
    cast_red, cast_blue = _cast(barred, cast_red, cast_blue)
    return {
        "gain": gain,
        "noise": noise,
        "black": black,
        "blocking": blocking,
        "floor": floor,
        "cast_red": cast_red,
        "cast_blue": cast_blue,
    }


@method
def auto_enhance(
    image: Tensor,
    *,
    gain: Annotated[
        Setting | None, Real(1, 256, optional=True, usual=4, local=True, coloured=True)
    ] = None,
    noise: Annotated[Setting | None, Real(0, 1, optional=True, usual=0.01)] = None,
    black: Annotated[Setting | None, Real(0, 0.5, optional=True, usual=0.01)] = None,
    blocking: Annotated[Setting | None, Real(0, 1, optional=True, usual=0.5)] = None,
    brightness: Annotated[Setting, Real(0.05, 1)] = 0.5,
    shadows: Annotated[Setting, Real(0, 4)] = 1.0,
    highlights: Annotated[Setting, Real(0, 8)] = 1.0,
    denoise: Annotated[Setting, Real(0, 4)] = 1.0,
    saturation: Annotated[Setting, Real(0, 4)] = 1.0,
    strength: Strength = 1.0,
    max_gain: Annotated[Setting, Real(1, 256)] = 256.0,
    white_balance: Annotated[Setting, Real(0, 1)] = 0.0,
    floor: Annotated[Setting | None, Real(0, 1, optional=True, usual=0.01)] = None,
    cast_red: Annotated[Setting | None, Real(0.1, 10, optional=True, usual=1)] = None,
    cast_blue: Annotated[Setting | None, Real(0.1, 10, optional=True, usual=1)] = None,
    mask: Mask = None,
    validate_args: bool = True,
) -> Tensor:
    """Brighten and denoise dark or backlit photos, and leave well-exposed ones alone.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        gain: The factor on the darkest tones, 1 (no change) to 256. By default it is estimated,
            as `brightness` and `shadows` direct. It may be a map.
        noise: The standard deviation of the noise in the input's luma, 0 to 1. By default it is
            estimated.
        black: The input's black level, 0 to 0.5, such as 16 / 255 for video. By default it is
            estimated.
        blocking: How plainly the blocks of compression show, 0 to 1. By default it is estimated.
        brightness: The mean lightness from which a photo counts as well exposed, 0.05 to 1.
            Darker photos get a gain in proportion to it.
        shadows: How much gain large dark regions call for, as in a backlit scene, 0 to 4.
        highlights: How far bright regions are spared, 0 (one curve for the whole photo) to 8.
        denoise: How much to smooth what is brightened, 0 (not at all) to 4.
        saturation: How much colour the added light has, 0 (none) to 4.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it. It may
            be a map.
        max_gain: A ceiling on the estimate of `gain`, 1 to 256. Lower it to keep night darker.
        white_balance: The share of the light's colour to remove, 0 to 1.
        floor: The height above `black` under which the photo holds no picture, and is not lifted,
            0 (lift everything) to 1. By default it is estimated.
        cast_red: The light's red over its green, 0.1 to 10, for `white_balance`. By default it is
            estimated.
        cast_blue: The light's blue over its green, likewise.
        mask: `(..., 1, H, W)` booleans, true where the picture is. Padding comes back unchanged.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> night, day = torch.rand(3, 32, 32) / 10, 0.5 + torch.rand(3, 32, 32) / 2
    >>> result = ll.functional.auto_enhance(torch.stack([night, day]))
    >>> bool(result[0].mean() > 0.3), torch.allclose(result[1], day, atol=1e-3)
    (True, True)
    """
    barred = _with_black_bars(image, mask)
    gain, black, floor = _exposure(barred, gain, black, floor, brightness, shadows, max_gain)
    if isinstance(white_balance, Tensor) or white_balance > 0:
        red, blue = _cast(barred, cast_red, cast_blue)
        image = white_balanced(image, red=red, blue=blue, black=black, amount=white_balance)
    clean = image
    if isinstance(denoise, Tensor) or denoise > 0:
        noise, blocking = _flaws(barred, black, noise, blocking)
        flaws = _NOISE_MARGIN * noise + _BLOCK_NOISE * blocking
        clean = ops.denoise(image, flaws * denoise * (1 - 1 / gain.amax((-3, -2, -1), True)))
    extra, removed = gain - 1, 1 - gain**-2
    tone, height = _preview(clean, extra=_PREVIEW * extra, black=removed * black)
    windows, models = _region_models(tone, height)
    return _relight(
        clean,
        image,
        tone,
        height,
        windows,
        models=models,
        extra=extra,
        black=black,
        removed=removed,
        floor=floor,
        highlights=per_image(highlights, image),
        local_contrast=_LOCAL_CONTRAST * _NOISY_GAIN / (gain + _NOISY_GAIN),
        saturation=saturation,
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
        black: Setting | None = None,
        blocking: Setting | None = None,
        brightness: Setting = 0.5,
        shadows: Setting = 1.0,
        highlights: Setting = 1.0,
        denoise: Setting = 1.0,
        saturation: Setting = 1.0,
        strength: Setting = 1.0,
        max_gain: Setting = 256.0,
        white_balance: Setting = 0.0,
        floor: Setting | None = None,
        cast_red: Setting | None = None,
        cast_blue: Setting | None = None,
        validate_args: bool = True,
    ) -> None:
        super().__init__(locals())

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return self._forward(image, **overrides)

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The settings that a call would estimate, by name, with one value for each image."""
        return self._estimate(_estimate, image, **overrides)
