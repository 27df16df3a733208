"""The denoiser: diffusion of the luma at full size, and of luma and colour at half size."""

import torch
from torch import Tensor

from lowlight_torch._kernels import Constant, Window, formula
from lowlight_torch._runtime import Setting, add_eps, stage
from lowlight_torch.ops._diffusion import diffused, is_map, likeness
from lowlight_torch.ops._products import less_product, plus_product
from lowlight_torch.ops.color import LUMA, channels, joined, luma, luma_of_rgb
from lowlight_torch.ops.filters import box_filter
from lowlight_torch.ops.pyramid import down, up

_FINE_GAPS, _COARSE_GAPS = (1, 2), (2, 4, 8)
# At full size, a step of this many standard deviations over the gap cubed is an edge. That falls
# so fast because the first round leaves little noise for the second.
_FINE_EDGE = 18.0
# At half size, an edge is a step of this many over the root of the gap, in the length of the
# vector (weight * Y, R - Y, B - Y). So colour is smoothed more than luma, but not across its edges.
_COARSE_EDGE, _LUMA_WEIGHT = 5.7, 5.5
# Colour that is too fine for the half size stays if it is this many standard deviations strong.
_FINE_COLOUR_EDGE = 28.0
# Of the window in which what was removed is compared with the noise.
_TEXTURE_RADIUS = 3
_RED_IN_GREEN, _BLUE_IN_GREEN = LUMA[0] / LUMA[1], LUMA[2] / LUMA[1]


def denoised(image: Tensor, fine: Tensor, coarse: Tensor, share: Setting = 1.0) -> Tensor:
    """`fine` and `coarse` are the variances to remove at each size; `share` scales the change."""
    removed, half = _at_full_size(image, variance=fine)
    change = _at_half_size(half, variance=down(coarse) if is_map(coarse) else coarse)
    return _put_together(image, removed, change, variance=fine, share=share)


@stage(halo=sum(_FINE_GAPS) + 2)
def _at_full_size(image: Tensor, *, variance: Tensor) -> tuple[Tensor, Tensor]:
    """What diffusion removes from the luma, and the planes that remain, at half size."""
    smooth = plane = luma(image)
    for gap in _FINE_GAPS:
        smooth = diffused(smooth, variance, _FINE_EDGE / gap**3, gap)
    if image.shape[-3] == 1:
        return plane - smooth, down(_LUMA_WEIGHT * smooth)
    removed, planes = _split(image, plane, smooth)
    return removed, down(planes)


@formula(1, 3)
def _split(image: Tensor, plane: Tensor, smooth: Tensor) -> tuple[Tensor, Tensor]:
    red, _, blue = channels(image, 3)
    return plane - smooth, joined(_LUMA_WEIGHT * smooth, red - plane, blue - plane)


@stage(halo=sum(_COARSE_GAPS))
def _at_half_size(half: Tensor, *, variance: Tensor) -> Tensor:
    """The luma's change, and the smoothed colour."""
    smooth = half
    for gap in _COARSE_GAPS:
        smooth = diffused(smooth, variance, _COARSE_EDGE / gap**0.5, gap)
    return (smooth - half) / _LUMA_WEIGHT if half.shape[-3] == 1 else _luma_as_change(smooth, half)


@formula(3)
def _luma_as_change(smooth: Tensor, half: Tensor) -> Tensor:
    after, red, blue = channels(smooth, 3)
    before, _, _ = channels(half, 3)
    return joined((after - before) / _LUMA_WEIGHT, red, blue)


@stage(halo=_TEXTURE_RADIUS)
def _put_together(
    image: Tensor, removed: Tensor, half: Tensor, *, variance: Tensor, share: Setting
) -> Tensor:
    restore = _restored_grey if image.shape[-3] == 1 else _restored
    coarse = up(half, image.shape[-2:])
    return restore(image, coarse, removed, removed, variance, share, _TEXTURE_RADIUS)


def _box_energy(x: Tensor, radius: int) -> Tensor:
    return box_filter(torch.square(x), radius)


def _luma_change(
    coarse: Tensor, removed: Tensor, around: Window, variance: Tensor, radius: Constant
) -> Tensor:
    """Wiener's rule, as Lee (1980) applies it: of what was removed, the noise's share stays out."""
    least = add_eps(variance, 1e-12)
    found = torch.maximum(_box_energy(around, radius), least)
    # The half size blurs a map, but a pixel without noise stays as it is.
    return less_product(coarse * (variance / least), removed, variance / found)


@formula(1)
def _restored_grey(
    image: Tensor,
    coarse: Tensor,
    removed: Tensor,
    around: Window,
    variance: Tensor,
    share: Setting,
    radius: Constant,
) -> Tensor:
    return image + share * _luma_change(coarse, removed, around, variance, radius)


@formula(3)
def _restored(
    image: Tensor,
    coarse: Tensor,
    removed: Tensor,
    around: Window,
    variance: Tensor,
    share: Setting,
    radius: Constant,
) -> Tensor:
    red, _, blue = channels(image, 3)
    grey, smooth_red, smooth_blue = channels(coarse, 3)
    grey, plane = _luma_change(grey, removed, around, variance, radius), luma_of_rgb(image)
    red, blue = smooth_red - red + plane, smooth_blue - blue + plane
    tolerance = variance * (_FINE_COLOUR_EDGE * _FINE_COLOUR_EDGE)
    alike = likeness(plus_product(torch.square(red), blue, blue), tolerance)
    green = torch.add(red * -_RED_IN_GREEN, blue, alpha=-_BLUE_IN_GREEN)
    return image + share * plus_product(grey, joined(red, green, blue), alike)
