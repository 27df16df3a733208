"""AutoEnhance: add the exposure that a photo lacks, and remove the noise that this would amplify.

This project's own method; docs/auto-enhance.md gives the reasons for its steps.
"""

from typing import Annotated, Any

import torch
from torch import Tensor, nn

from lowlight_torch import ops
from lowlight_torch._contract.boundary import per_image
from lowlight_torch._contract.function import method
from lowlight_torch._contract.masks import Mask, bounding_box
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Real, Strength
from lowlight_torch._runtime import Setting, clamp, exp, product, stage
from lowlight_torch.methods._exposure import (
    CELLS,
    Flaws,
    black_level,
    depths,
    floor_level,
    missing_gain,
    survey,
)
from lowlight_torch.methods._white_balance import light_colour, white_balanced
from lowlight_torch.ops.color import joined
from lowlight_torch.ops.curves import ramp
from lowlight_torch.ops.noise import estimate_blocking, evident_noise
from lowlight_torch.ops.products import less_product, plus_product
from lowlight_torch.ops.statistics import Grid, every_nth_row

# The contrast raises noise too, so more is smoothed than was measured. Plain blocks add to it.
_NOISE_MARGIN, _BLOCK_NOISE = 1.2, 0.8 / 255
# Smoothing and the floor set in with a fourth power, so nothing could be learned from 0. Under
# these values, their effect fades out along a straight line instead.
_LEAST_SMOOTHING = _LEAST_FLOOR = 0.1 / 255
# Regions are judged at this share of the extra exposure, where they are not yet near white.
_PREVIEW = 0.23
_REGION_RADIUS = 1  # in cells
_ROW_STEP = 4  # The cells' means need only every so many rows.
# A region whose cells vary by more than about a quarter of this lies across an edge.
_EDGE_VARIANCE = 0.115**2
# By default, the extra exposure of a region is divided by 1 + this times its tone squared.
_HIGHLIGHT_FALLOFF = 4.6
# How fast the exposure grows with a pixel's tone over its region's, and with its tone squared.
_LOCAL_CONTRAST, _GLOBAL_CONTRAST = 4.2, 1.25
# At this gain the local contrast is halved, since it would mostly be that of noise.
_NOISY_GAIN = 20
# What lies well under the floor rises by less than this, and at most doubles.
_EMPTY_LIFT = 5 / 255
# The colour gain starts at this share of the luma's, and levels off: dark sRGB values exaggerate
# saturation, casts and colour noise.
_COLOUR_SHARE, _MOST_COLOUR_GAIN = 0.82, 21


def _unveiled(
    luma: Tensor, lightness: Tensor, black: Tensor, removed: Tensor
) -> tuple[Tensor, Tensor]:
    """The luma and the lightness without the share `removed` of the veil.

    The veil is `black` at that level and thins out towards white. What is darker keeps its order.
    """
    lightness, depth = clamp(lightness, 0, 1), black / (1 - black)
    veil = torch.minimum(luma, less_product(depth, depth, lightness))
    return less_product(luma, veil, removed), less_product(lightness, veil, removed)


def _tone(luma: Tensor, extra: Tensor) -> Tensor:
    """The luma under one gentle curve for the whole photo."""
    luma, start = clamp(luma, 0, 1), 1 / (1 + _PREVIEW * extra)
    return luma / plus_product(start, 1 - start, luma)


@stage()
def _preview(image: Tensor, *, extra: Tensor, black: Tensor, removed: Tensor) -> Tensor:
    """Each pixel's tone, and its height above black."""
    luma, lightness = _unveiled(ops.luma(image), image.amax(-3, True), black, removed)
    # A map of the gain may have given them colour.
    return joined(ops.luma(_tone(luma, extra)), ops.luma(luma.lerp(lightness, 0.5)))


def _regions(preview: Tensor, highlights: Tensor) -> Tensor:
    """A self-guided filter on the grid: a pixel's region has the tone `offset + slope * tone`.

    Only whole cells count towards an edge, so texture is detail however strong it is. The third
    plane is the mean height nearby, which has no say when one curve is asked for.
    """
    tone, height = Grid.over(preview, CELLS).shrink(preview).split(1, -3)
    moments = ops.box_filter(torch.cat([tone, tone.square()], -3), _REGION_RADIUS)
    mean, square = moments.split(1, -3)
    # So steep a fall leaves no halo in the regions that only touch an edge.
    flatness = (1 + (square - mean.square()) / _EDGE_VARIANCE) ** -4
    return torch.cat([flatness * mean, 1 - flatness, height + ramp(highlights, 0.25, 0)], -3)


@stage()
def _relight(
    clean: Tensor,
    noisy: Tensor,
    windows: Tensor,
    *,
    models: Tensor,
    extra: Tensor,
    black: Tensor,
    removed: Tensor,
    floor: Tensor,
    highlights: Tensor,
    saturation: Setting,
) -> Tensor:
    """`extra` is the gain less 1, and `windows` times `models` are the planes of `_regions`."""
    offset, slope, nearby = product(windows, models).split(1, -3)
    # Near white the grain comes back, so there it is the noisy pixel that must not clip.
    veiled, peak = ops.luma(clean), noisy.amax(-3, True)
    lightness = clean.amax(-3, True).lerp(peak, peak.square().square())
    luma, lightness = _unveiled(veiled, lightness, black, removed)
    tone = _tone(luma, extra)
    region = plus_product(offset, slope, tone)
    # Only what stands above the floor is lifted. Asking that of the surroundings too leaves out
    # specks of noise, and asking it of the pixel leaves no glow around lights.
    height = torch.minimum(luma.lerp(lightness, 0.5), nearby)
    local = _local_extra(extra, tone, region, highlights) * _picture(height, floor, extra)

    # Fading out at white keeps the last few levels apart, which rounding would otherwise merge.
    local = less_product(local, local, lightness.square())
    factor = (1 + local) / (1 + local * lightness)
    # The chroma grows less than the luma, and the hue stays.
    rise = (factor - 1) / (factor + (_MOST_COLOUR_GAIN - 1))
    colour_factor = 1 + rise * (saturation * (_COLOUR_SHARE * _MOST_COLOUR_GAIN))
    grey = less_product(luma * factor, veiled, colour_factor)
    # Where nothing is amplified, nothing is smoothed.
    return _mixed_and_scaled(clean, noisy, factor**-2, colour_factor, grey)


def _local_extra(extra: Tensor, tone: Tensor, region: Tensor, highlights: Tensor) -> Tensor:
    """Sparing bright regions flattens the photo, and the contrast makes up for it."""
    local_contrast = _LOCAL_CONTRAST * _NOISY_GAIN / (1 + extra + _NOISY_GAIN)
    contrast = plus_product(_GLOBAL_CONTRAST * tone.square(), local_contrast, tone - region)
    spared = 1 + region.square() * (_HIGHLIGHT_FALLOFF * highlights)
    return extra * exp(contrast, rate=2 * highlights / (1 + highlights)) / spared


def _picture(height: Tensor, floor: Tensor, extra: Tensor) -> Tensor:
    """The share of `extra` that a pixel gets: all of it well above the floor, and little under."""
    least = 1 / (1 + extra * (1 + floor / (2 * _EMPTY_LIFT)))
    square, level = height.square(), clamp(floor, low=_LEAST_FLOOR)
    return 1 - (1 - least) * floor * level**3 / plus_product(level**4, square, square)


def _mixed_and_scaled(
    image: Tensor, other: Tensor, share: Tensor, factor: Tensor, grey: Tensor
) -> Tensor:
    """factor * (image with that share of the other) + grey, by the same planes in each channel."""
    return plus_product(grey, image.lerp(other, share), factor)


def _exposure(
    image: Tensor,
    gain: Setting | None,
    black: Setting | None,
    floor: Setting | None,
    brightness: Setting,
    shadows: Setting,
    max_gain: Setting,
) -> tuple[Tensor, Tensor, Tensor, Flaws | None]:
    """The gain, the black level and the floor, each as given or else estimated.

    They rest on the photo's own flaws, whatever the denoiser is told. Those are returned if read.
    """
    flaws = None
    if gain is None or black is None or floor is None:
        cells = survey(image)
        depth = depths(cells)
        black = black_level(cells, depth) if black is None else black
        flaws = _flaws(image, per_image(black, image), None, None, None)
        floor = floor_level(cells, depth, black, flaws) if floor is None else floor
        if gain is None:
            gain = missing_gain(cells, depth, black, flaws, brightness, shadows)
            gain = torch.minimum(gain, per_image(max_gain, image))
    return per_image(gain, image), per_image(black, image), per_image(floor, image), flaws


def _flaws(
    image: Tensor,
    black: Tensor,
    noise: Setting | None,
    blocking: Setting | None,
    read: Flaws | None,
) -> Flaws:
    """The noise and the blocking, likewise. `read` spares reading them twice."""
    if read is not None and blocking is None:
        noise, blocking = read.noise if noise is None else noise, read.blocking
    blocking = estimate_blocking(image) if blocking is None else blocking
    noise = evident_noise(image, black, blocking) if noise is None else noise
    return Flaws(per_image(noise, image), per_image(blocking, image))


def _cast(image: Tensor, red: Setting | None, blue: Setting | None) -> tuple[Tensor, Tensor]:
    """The light's red and blue, likewise."""
    if red is None or blue is None:
        found = light_colour(image)
        red, blue = found[0] if red is None else red, found[1] if blue is None else blue
    return per_image(red, image), per_image(blue, image)


def _with_black_bars(image: Tensor, mask: Tensor | None) -> Tensor:
    """The estimates leave bars out, so their grid then lies on the picture alone."""
    return image if mask is None else image * bounding_box(mask)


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
    gain, black, floor, read = _exposure(barred, gain, black, floor, brightness, shadows, max_gain)
    noise, blocking = _flaws(barred, black, noise, blocking, read)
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
    noise: Annotated[Setting | None, Real(0, 1, optional=True, usual=0.01, local=True)] = None,
    black: Annotated[Setting | None, Real(0, 0.5, optional=True, usual=0.01)] = None,
    blocking: Annotated[Setting | None, Real(0, 1, optional=True, usual=0.5)] = None,
    brightness: Annotated[Setting, Real(0.05, 1)] = 0.5,
    shadows: Annotated[Setting, Real(0, 4)] = 1.0,
    highlights: Annotated[Setting, Real(0, 8)] = 1.0,
    denoise: Annotated[Setting, Real(0, 4)] = 1.0,
    saturation: Annotated[Setting, Real(0, 4)] = 1.0,
    strength: Strength = 1.0,
    max_gain: Annotated[Setting, Real(1, 256, usual=4)] = 256.0,
    white_balance: Annotated[Setting, Real(0, 1, usual=0.5)] = 0.0,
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
            estimated. It may be a map.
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

    >>> night, day = torch.linspace(0, 0.1, 32).expand(3, 32, 32), 0.5 + torch.rand(3, 32, 32) / 2
    >>> result = ll.functional.auto_enhance(torch.stack([night, day]))
    >>> bool(result[0].mean() > 0.3), torch.allclose(result[1], day, atol=1e-3)
    (True, True)
    """
    barred = _with_black_bars(image, mask)
    gain, black, floor, read = _exposure(barred, gain, black, floor, brightness, shadows, max_gain)
    if isinstance(white_balance, Tensor) or white_balance > 0:
        red, blue = _cast(barred, cast_red, cast_blue)
        image = white_balanced(image, red=red, blue=blue, black=black, amount=white_balance)
    clean = image
    if isinstance(denoise, Tensor) or denoise > 0:
        noise, blocking = _flaws(barred, black, noise, blocking, read)
        wanted = (_NOISE_MARGIN * noise + _BLOCK_NOISE * blocking) * denoise
        smoothing = clamp(wanted, low=_LEAST_SMOOTHING)
        clean = ops.denoise(image, smoothing * (1 - 1 / gain.amax((-3, -2, -1), True)))
        clean = image.lerp(clean, wanted / smoothing)
    levels = {"extra": gain - 1, "black": black, "removed": 1 - gain**-2}
    rows = {name: every_nth_row(x, _ROW_STEP) for name, x in levels.items()}
    highlights = per_image(highlights, image)
    regions = _regions(_preview(every_nth_row(clean, _ROW_STEP), **rows), highlights)
    windows, models = Grid.over(image, CELLS).enlarge(regions)
    return _relight(
        clean,
        image,
        windows,
        models=models,
        floor=floor,
        highlights=highlights,
        saturation=saturation,
        **levels,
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

    def _why_stuck(self, name: str, settings: dict[str, Any]) -> str | None:
        casts, is_off = ("cast_red", "cast_blue"), self._is_at("white_balance", 0, settings)
        if name == "max_gain" and self._is_at(name, 256, settings):
            return "no estimate reaches 256; start it under your photos' gain, such as at 4"
        if name in casts and is_off and not isinstance(settings["white_balance"], nn.Parameter):
            return "it acts through white_balance, which is 0; first set that higher, such as to 1"
        if name == "white_balance" and is_off and all(self._is_at(x, 1, settings) for x in casts):
            return "both casts are 1, and stay there while it is 0; start it higher, such as at 0.5"
        return None
