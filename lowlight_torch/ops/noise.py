"""Measuring and removing sensor noise, on `(..., C, H, W)` with C = 3 or 1."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch.ops._bands import by_bands
from lowlight_torch.ops._blocks import block_means
from lowlight_torch.ops._pointwise import Setting, add_product_, image_mean, weighted_sum
from lowlight_torch.ops._primitive import linear_primitive
from lowlight_torch.ops.color import _LUMA, luma
from lowlight_torch.ops.filters import box_filter
from lowlight_torch.ops.pyramid import pyramid_down, pyramid_up

_BLOCK = 8
# Demosaicing and JPEG make neighbours share their noise, so differences skip a pixel.
_LAG = 2
# Below this level much of the noise is clipped at black, and the rest of the image has more.
_CRUSHED = 5 / 255
# What the quiet blocks of pure Gaussian noise measure, as a share of its standard deviation.
_QUIET_BIAS = 0.915
# A variance well under that of rounding to 8 bits: a block this flat is a bar, or clipped.
_FLAT = (0.15 / 255) ** 2

# The difference that counts as an edge, in units of the noise, at each distance. It falls because
# each round leaves less noise for the next.
_LUMA_EDGES = (5.5, 1.1, 0.6)
_COLOUR_EDGES = (2.0, 1.2, 1.0, 0.8)
# Colour detail too fine for the half size is kept only if it is about this strong.
_FINE_COLOUR_EDGE = 22.0
# The share of a difference that one round moves; above 1/2 it would overshoot.
_RATE = 0.3


def estimate_noise(image: Tensor) -> Tensor:
    """The standard deviation of the noise in each image's luma, as `(..., 1, 1, 1)`.

    It is read from the quietest 8x8 blocks, leaving out flat ones such as bars and clipped regions.
    Fine texture that fills the whole image reads high, and noise that neighbours share reads low.

    >>> noisy = 0.5 + 0.03 * torch.randn(1, 128, 128)
    >>> round(ll.ops.estimate_noise(noisy).item(), 2)
    0.03
    """
    plane = luma(image)
    if min(image.shape[-2:]) <= 2 * _LAG:
        return image_mean(plane) * 0
    # Second differences along both axes cancel shading and straight edges (Immerkaer, 1996).
    residual = plane
    for dim in (-2, -2, -1, -1):
        residual = _difference_step(residual, [dim, _LAG])
    variance = block_means(residual.square(), _BLOCK) / 36 + _FLAT / 1000
    live = variance.square() / (variance.square() + _FLAT**2)
    # A block on the rim of a flat region is partly flat itself.
    live = live * box_filter(live, 1).square().square() + 1e-9
    lit = (block_means(plane[..., _LAG:-_LAG, _LAG:-_LAG], _BLOCK) / _CRUSHED).square().square()
    counts = live * (lit + 1e-3) / (lit + 1)

    # Texture only ever adds to the noise, so walk from the typical block down to the quiet ones.
    level = _weighted_mean(variance.log2(), counts).exp2()
    for _ in range(4):
        level = _weighted_mean(variance, counts / (1 + (variance / level).square()).square())
    # A few busy blocks in a flat image are corners, not noise.
    evidence = image_mean(live).square()
    return level.sqrt() * evidence / (evidence + 0.03**2) / _QUIET_BIAS


def denoise(image: Tensor, noise: Setting | None = None) -> Tensor:
    """Remove noise, colour noise most, and keep edges. The result is not clamped.

    Pixels are averaged with ever more distant neighbours, unless they differ by more than noise
    would explain. `noise` is the standard deviation in the luma, a float or `(..., 1, 1, 1)`; by
    default `estimate_noise(image)`. More smooths more, and zero changes nothing.

    >>> noisy = 0.5 + 0.03 * torch.randn(3, 64, 64)
    >>> bool(ll.ops.denoise(noisy).std() < noisy.std() / 2)
    True
    """
    if noise is None:
        noise = estimate_noise(image)
    variance = noise.square() if isinstance(noise, Tensor) else image.new_full((), noise**2)
    smooth_luma = partial(_diffuse, variance=variance, edges=_LUMA_EDGES)
    if image.shape[-3] == 1:
        return by_bands(smooth_luma, image, reach=2 ** len(_LUMA_EDGES))

    # Colour has little fine detail, so it is smoothed at half size.
    half = by_bands(lambda band: pyramid_down(_split(band)[1]), image, reach=2)
    smooth_colour = partial(_diffuse, variance=variance, edges=_COLOUR_EDGES)
    half = by_bands(smooth_colour, half, reach=2 ** len(_COLOUR_EDGES))

    def finish(image: Tensor, half: Tensor) -> Tensor:
        plane, colour = _split(image)
        change = pyramid_up(half, colour.shape[-2:]) - colour
        colour = add_product_(colour, change, _likeness(change, variance * _FINE_COLOUR_EDGE**2))
        return _join(smooth_luma(plane), colour)

    return by_bands(finish, image, half, reach=2 ** len(_LUMA_EDGES))


def _split(image: Tensor) -> tuple[Tensor, Tensor]:
    """The luma, and red and blue less the luma."""
    plane = luma(image)
    return plane, image[..., ::2, :, :] - plane


def _join(plane: Tensor, colour: Tensor) -> Tensor:
    """The inverse of `_split`."""
    red, blue = colour.split(1, -3)
    green = weighted_sum((red, blue), (-_LUMA[0] / _LUMA[1], -_LUMA[2] / _LUMA[1]))
    return torch.cat([red, green, blue], -3).add_(plane)


def _diffuse(planes: Tensor, variance: Tensor, edges: tuple[float, ...]) -> Tensor:
    """Perona and Malik's diffusion between pixels 1, 2, 4... apart, one axis at a time.

    What one pixel gains its neighbour loses, so the mean stays, and the border needs no rule.
    """
    for octave, edge in enumerate(edges):
        gap, tolerance = 2**octave, variance * edge**2
        for dim in (-2, -1):
            if planes.shape[dim] > gap:
                difference = _difference_step(planes, [dim, gap])
                flow = difference * _likeness(difference, tolerance)
                planes = planes.sub(_outflow_step(flow, [dim, gap]), alpha=_RATE)
    return planes


def _likeness(difference: Tensor, tolerance: Tensor) -> Tensor:
    """1 for no difference, 1/4 where its square over all planes is `tolerance`, and soon 0."""
    first, *others = difference.split(1, -3)
    total = torch.addcmul(tolerance + 1e-12, first, first)
    for plane in others:
        total = add_product_(total, plane, plane)
    return (tolerance / total).square()


def _weighted_mean(x: Tensor, weight: Tensor) -> Tensor:
    return image_mean(x * weight) / image_mean(weight)


def _difference(x: Tensor, options: list[int]) -> Tensor:
    """Along `dim`, the pixel `gap` further on less this one."""
    dim, gap = options
    length = x.shape[dim] - gap
    return x.narrow(dim, gap, length) - x.narrow(dim, 0, length)


def _outflow(flow: Tensor, options: list[int]) -> Tensor:
    """The transpose of `_difference`: what each pixel loses if `flow` runs towards the start."""
    dim, gap = options
    flow = F.pad(flow, (gap, gap) if dim == -1 else (0, 0, gap, gap))
    length = flow.shape[dim] - gap
    return flow.narrow(dim, 0, length) - flow.narrow(dim, gap, length)


def _grown(x: Tensor, dim: int, pixels: int) -> tuple[int, int]:
    height, width = x.shape[-2:]
    return (height, width + pixels) if dim == -1 else (height + pixels, width)


# As primitives, they spare the compiler a chain of stencils that takes it minutes.
_difference_step = linear_primitive(_difference, _outflow, lambda x, o: _grown(x, o[0], -o[1]))
_outflow_step = linear_primitive(_outflow, _difference, lambda x, o: _grown(x, o[0], o[1]))
