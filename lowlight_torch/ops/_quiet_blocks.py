"""Reading the noise from an image's quietest blocks, to which texture has added least."""

import torch
from torch import Tensor

from lowlight_torch._kernels import Constant, Window, formula, kernel
from lowlight_torch._runtime import Setting, add_eps
from lowlight_torch.ops._borders import mirrored
from lowlight_torch.ops._diffusion import steps
from lowlight_torch.ops._statistics import block_means, image_mean
from lowlight_torch.ops._switches import fourth_power, gate
from lowlight_torch.ops.color import channels, joined, luma
from lowlight_torch.ops.filters import box_filter

_SIDE = 4  # of a small block, at half size
# Demosaicing and compression make neighbours share their noise, which hides it from the finest
# differences. So it is read at half size, from differences that skip a pixel.
_LAG = 2
# A block that is y above black counts by y^4 / (y^4 + this^4), since noise is clipped at black.
_CRUSHED = 5 / 255
# What the quiet blocks of pure Gaussian noise measure, as a share of its standard deviation.
_QUIET_BIAS = 0.88
# A block of variance v is live by gate(v, this). Flatter than rounding to 8 bits leaves it, it is a
# bar, or clipped.
_FLAT = (0.15 / 255) ** 2
# The reading is multiplied by gate(the share of live blocks, this), since a few busy blocks in a
# flat image are corners.
_FEW_BLOCKS = 0.03
_ROUNDS = 4


def quiet_noise(image: Tensor, black: Setting = 0.0) -> tuple[Tensor, Tensor]:
    """The noise, and the variance of the quiet blocks over that of the typical one."""
    if image.shape[-2] // 2 <= _LAG or image.shape[-1] // 2 <= _LAG:
        return (image_mean(luma(image)) * 0,) * 2
    half = block_means(luma(image), 2)
    variance, brightness = _in_blocks(_residual_energy(half, half, _LAG)).split(1, -3)
    variance, live = _live_blocks(variance)
    weighted, live = _weighted_blocks(variance, brightness, black, live, live)
    # Small blocks find narrow bars, but it takes four of them to measure a variance.
    return _readings(_walked_down(block_means(weighted, 2), _ROUNDS), image_mean(live))


def _fourth_difference(x: Tensor, gap: int) -> Tensor:
    """Second differences along both axes, which cancel shading and edges (Immerkaer, 1996)."""
    x = mirrored(x, gap)
    for dim in (-2, -2, -1, -1):
        x = steps(x, dim, gap)
    return x


@formula(2)
def _residual_energy(around: Window, plane: Tensor, gap: Constant) -> Tensor:
    return joined(torch.square(_fourth_difference(around, gap)), plane)


def _in_blocks(x: Tensor) -> Tensor:
    """The means of small blocks. A side that is too short for two gets two alike."""
    for dim in (-2, -1):
        if x.shape[dim] < 2 * _SIDE:
            x = torch.cat([x.mean(dim, keepdim=True)] * (2 * _SIDE), dim)
    return block_means(x, _SIDE)


@formula(1, 1)
def _live_blocks(energy: Tensor) -> tuple[Tensor, Tensor]:
    # The differences multiply the variance of white noise by 36, and halving divided it by 4.
    variance = add_eps(energy / 9, _FLAT / 1000)
    return variance, gate(variance / _FLAT, 1)


@formula(2, 1)
def _weighted_blocks(
    variance: Tensor, brightness: Tensor, black: Setting, live: Tensor, around: Window
) -> tuple[Tensor, Tensor]:
    """Each block's variance times its weight, with that weight; and how far the block is live."""
    # A block on the rim of a flat region is partly flat itself.
    live = add_eps(live * torch.square(fourth_power(box_filter(around, 1))), 1e-9)
    lit = fourth_power((brightness - black) / _CRUSHED)
    weight = live * (lit + 1e-3) / (lit + 1)
    return joined(variance * weight, weight), live


def _say(variance: Tensor, level: Tensor) -> Tensor:
    """A block's say in the next level. One that is far quieter than the rest is partly flat."""
    ratio = variance / level
    falloff = 1 + 2 * ratio * ratio
    return ratio / (falloff * falloff * falloff)


@kernel("quiet.walked_down", extra=(_say,))
def _walked_down(weighted: Tensor, rounds: int) -> Tensor:
    """The variance of the quiet blocks, and the geometric mean from which the walk starts."""
    total, weight = weighted.split(1, -3)
    variance = total / weight
    level = typical = (image_mean(variance.log() * weight) / image_mean(weight)).exp()
    for _ in range(rounds):
        total, weight = image_mean(weighted * _say(variance, level)).split(1, -3)
        level = total / weight
    return joined(level, typical)


@formula(1, 1)
def _readings(levels: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    quiet, typical = channels(levels, 2)
    return torch.sqrt(quiet) * gate(live, _FEW_BLOCKS) / _QUIET_BIAS, quiet / typical
