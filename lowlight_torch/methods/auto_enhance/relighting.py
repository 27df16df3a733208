"""Applying the gain: less in bright regions, little under the floor, and with the hue kept.

A pixel's *height* is halfway between its luma and its lightest channel, above black.
"""

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, add_eps, clamp, exp, stage
from lowlight_torch.methods.auto_enhance.cells import lattice
from lowlight_torch.methods.auto_enhance.constants import (
    CELLS,
    EDGE_CONTRAST,
    FAINT_COLOUR,
    FALLOFF,
    GAIN_FALLOFF,
    KNEE,
    LEAST,
    LIT_FALLOFF,
    LIT_FLOOR,
    LOCAL_CONTRAST,
    MOST_COLOUR_GAIN,
    NIGHT_FLOOR,
)
from lowlight_torch.ops._diffusion import is_map
from lowlight_torch.ops._products import less_product, plus_product
from lowlight_torch.ops._switches import fourth_power, gate, ramp
from lowlight_torch.ops.color import channels, joined, lightest, luma_of_rgb
from lowlight_torch.ops.filters import box_filter
from lowlight_torch.ops.quality import channel_squares
from lowlight_torch.ops.resampling import enlarged, resize


def surroundings(image: Tensor, *, gain: Tensor, black: Tensor, highlights: Tensor) -> Tensor:
    """The planes of `regions`, at the image's size."""
    gain = gain.mean(-3, keepdim=True) if gain.shape[-3] > 1 else gain
    gain = clamp(thumbnail(gain), low=1.0) if is_map(gain) else gain
    return enlarged(regions(thumbnail(image), gain, black, highlights), *image.shape[-2:])


def thumbnail(image: Tensor) -> Tensor:
    return resize(lattice(image), (CELLS, CELLS))


def regions(small: Tensor, gain: Tensor, black: Tensor, highlights: Tensor) -> Tensor:
    """A self-guided filter on the thumbnail: a region's height is offset + slope * its pixel's.

    Only whole cells count towards an edge, so texture is detail however strong it is. The third
    plane is the mean height nearby, which has no say when one curve is asked for.
    """
    moments = _moments(small, gain, black)
    return _fitted(moments, box_filter(moments, 1), highlights)


@formula(2)
def _moments(small: Tensor, gain: Tensor, black: Tensor) -> Tensor:
    luma, lightness = _unveiled(luma_of_rgb(small), lightest(small), black, gain)
    height = torch.lerp(luma, lightness, 0.5)
    return joined(height, torch.square(height))


@formula(3)
def _fitted(moments: Tensor, around: Tensor, highlights: Tensor) -> Tensor:
    height, _ = channels(moments, 2)
    mean, square = channels(around, 2)
    variance = (square - mean * mean) / torch.square(EDGE_CONTRAST * (torch.abs(mean) + KNEE))
    # So steep a rise leaves no halo in the regions that only touch an edge.
    edge = 1 - 1 / fourth_power(1 + variance)
    return joined((1 - edge) * mean, edge, height + ramp(highlights, 0.25, 0.0))


def _unveiled(
    luma: Tensor, lightness: Tensor, black: Tensor, gain: Tensor
) -> tuple[Tensor, Tensor]:
    """The luma and the lightness without the veil, as far as the photo is brightened.

    The veil is `black` at that level and thins out towards white. What is darker keeps its order.
    """
    lightness, depth = clamp(lightness, 0.0, 1.0), black / (1 - black)
    veil = torch.minimum(luma, less_product(depth, depth, lightness))
    removed = 1 - 1 / torch.square(gain)
    return less_product(luma, veil, removed), less_product(lightness, veil, removed)


def _regional_share(
    height: Tensor, region: Tensor, extra: Tensor, night: Tensor, highlights: Tensor
) -> Tensor:
    """Sparing bright regions flattens the photo, and the local contrast makes up for it."""
    falloff = plus_product(FALLOFF * highlights, region, LIT_FALLOFF * highlights * night)
    spared = 1 + region * plus_product(GAIN_FALLOFF * highlights * extra, region, falloff)
    return exp(height - region, rate=2 * LOCAL_CONTRAST * highlights / (1 + highlights)) / spared


def picture_share(height: Tensor, floor: Tensor, extra: Tensor) -> Tensor:
    """All well above the floor, and so little well under it that a pixel at most doubles."""
    least, level = 1 / (1 + extra * (1 + floor / NIGHT_FLOOR)), clamp(floor, low=LEAST)
    return 1 - (1 - least) * floor * level / plus_product(level * level, height, height)


def _colour_factor(factor: Tensor, chroma: Tensor, night: Tensor, saturation: Setting) -> Tensor:
    """It levels off, since dark sRGB values exaggerate saturation, casts and colour noise."""
    rise = (factor - 1) / (factor + (MOST_COLOUR_GAIN - 1))
    faint = add_eps(FAINT_COLOUR * FAINT_COLOUR * night, 1e-10)
    vivid = 1 - faint / torch.maximum(channel_squares(chroma), faint)
    return 1 + rise * vivid * (saturation * (MOST_COLOUR_GAIN - 1))


@stage()
@formula(3)
def relit(
    clean: Tensor,
    noisy: Tensor,
    around: Tensor,
    gain: Tensor,
    black: Tensor,
    floor: Tensor,
    highlights: Tensor,
    saturation: Setting,
) -> Tensor:
    """`around` is what `surroundings` gives."""
    offset, slope, nearby = channels(around, 3)
    # Near white the grain comes back, so there it is the noisy pixel that must not clip.
    veiled, peak = luma_of_rgb(clean), lightest(noisy)
    lightness = torch.lerp(lightest(clean), peak, fourth_power(peak))
    luma, lightness = _unveiled(veiled, lightness, black, gain)
    height, extra, night = torch.lerp(luma, lightness, 0.5), gain - 1, gate(floor, LIT_FLOOR)
    region = torch.relu(plus_product(offset, slope, height))
    local = extra * _regional_share(height, region, extra, night, highlights)
    # Asking the surroundings to stand above the floor leaves out specks of noise, and asking it of
    # the pixel leaves no glow around lights.
    local = local * picture_share(torch.minimum(height, nearby), floor, extra)

    # Fading out at white keeps the last few levels apart, which rounding would otherwise merge.
    local = less_product(local, local, torch.square(lightness))
    factor = (1 + local) / (1 + local * lightness)
    colour_factor = _colour_factor(factor, clean - veiled, night, saturation)
    grey = less_product(luma * factor, veiled, colour_factor)
    # Where nothing is amplified, nothing is smoothed.
    return plus_product(grey, torch.lerp(clean, noisy, 1 / torch.square(factor)), colour_factor)
