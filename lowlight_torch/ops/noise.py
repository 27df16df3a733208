"""Measuring and removing sensor noise, on `(..., C, H, W)` with C = 3 or 1."""

from functools import partial

import torch
from torch import Tensor

from lowlight_torch._runtime import Setting, add_eps, linear, op, padded, product, stage
from lowlight_torch.ops.borders import mirrored
from lowlight_torch.ops.color import LUMA, joined, luma
from lowlight_torch.ops.curves import gate, ramp
from lowlight_torch.ops.differences import difference
from lowlight_torch.ops.filters import box_filter
from lowlight_torch.ops.products import less_product, plus_product
from lowlight_torch.ops.pyramid import down, up
from lowlight_torch.ops.statistics import block_means, every_nth_row, image_mean

_BLOCK = 8
# Demosaicing and compression make neighbours share their noise, which hides it from the finest
# differences. So it is read at half size, from differences that skip a pixel.
_LAG = 2
# Below this level much of the noise is clipped at black, and the rest of the image has more.
_CRUSHED = 5 / 255
# What the quiet blocks of pure Gaussian noise measure, as a share of its standard deviation.
_QUIET_BIAS = 0.88
# A variance well under that of rounding to 8 bits: a block this flat is a bar, or clipped.
_FLAT = (0.15 / 255) ** 2
# The quiet blocks' variance over the typical block's, in textured photos and in noisy ones.
_NOISE_EVENNESS = (0.03, 0.2)

# By how much the steps at the edges of blocks exceed the mean step, from by chance to plainly.
_BLOCK_EXCESS = (0.12, 0.5)
# One edge in the picture also favours its place in the block, as this many busy columns would.
_CHANCE_COLUMNS = 20

# For each round, the gap between the pixels, and the difference that counts as an edge in units of
# the noise. That falls because the first round leaves less noise for the second.
Rounds = tuple[tuple[int, float], ...]
_LUMA_ROUNDS, _COLOUR_ROUNDS = ((1, 18.0), (3, 2.0)), ((2, 2.3), (5, 1.3))
# Colour detail too fine for the half size is kept only if it is about this strong.
_FINE_COLOUR_EDGE = 25.0
# The share of a difference that one round moves; above 1/2 it would overshoot.
_RATE = 0.3
# What smoothing takes away beyond this many times the noise's variance is texture.
_TEXTURE, _TEXTURE_RADIUS = 1.2, 2
_LUMA_HALO = sum(gap for gap, _ in _LUMA_ROUNDS) + _TEXTURE_RADIUS


def _outflows(flow: Tensor, dim: int, gap: int) -> Tensor:
    flow, length = padded(flow, dim, gap), flow.shape[dim] + gap
    return flow.narrow(dim, 0, length) - flow.narrow(dim, gap, length)


def _difference(x: Tensor, dim: int, gap: int) -> Tensor:
    """`difference`, with its transpose for a gradient, which is quicker than that of two slices."""
    return linear(x, *(partial(f, dim=dim, gap=gap) for f in (difference, _outflows)))


def _outflow(flow: Tensor, dim: int, gap: int) -> Tensor:
    """The transpose of `_difference`: what each pixel loses if `flow` runs towards the start."""
    return linear(flow, *(partial(f, dim=dim, gap=gap) for f in (_outflows, difference)))


@op
def estimate_noise(image: Tensor) -> Tensor:
    """The standard deviation of the noise in each image's luma, as `(..., 1, 1, 1)`.

    It is read from the quietest 16x16 blocks, leaving out flat ones such as bars and clipped
    regions. Texture that fills the whole image reads high. A side under 6 pixels reads zero.

    Args:
        image: `(..., C, H, W)` floats, C = 3 or 1.

    >>> noisy = 0.5 + 0.03 * torch.randn(1, 256, 256)
    >>> round(ll.ops.estimate_noise(noisy).item(), 2)
    0.03
    """
    return _quiet_noise(image, 0.0)[0]


def evident_noise(image: Tensor, black: Setting, blocking: Setting) -> Tensor:
    """`estimate_noise`, but down to a third of it where texture and not noise rules the photo.

    Such a photo is clean, shrunk or already denoised, and its quietest blocks hold texture too.
    Compression that leaves blocks has taken most noise with it, so it calls for more evidence.
    """
    noise, evenness = _quiet_noise(image, black)
    return noise * (1 + 2 * ramp(evenness / (1 + 2 * blocking), *_NOISE_EVENNESS)) / 3


def _quiet_noise(image: Tensor, black: Setting) -> tuple[Tensor, Tensor]:
    """The noise, and the variance of the quiet blocks over that of the typical one."""
    if image.shape[-2] // 2 <= _LAG or image.shape[-1] // 2 <= _LAG:
        return (image_mean(luma(image)) * 0,) * 2
    return _quiet_level(*_block_statistics(image), black=black)


def _quiet_level(variance: Tensor, brightness: Tensor, *, black: Setting) -> tuple[Tensor, Tensor]:
    variance = add_eps(variance, _FLAT / 1000)
    live = gate(variance / _FLAT, 1)
    # A block on the rim of a flat region is partly flat itself.
    live = add_eps(live * box_filter(live, 1) ** 8, 1e-9)
    lit = ((brightness - black) / _CRUSHED).square().square()
    counts = live * (lit + 1e-3) / (lit + 1)
    # Small blocks find narrow bars, but it takes four of them to measure a variance.
    weighted = block_means(torch.cat([variance * counts, counts], -3), 2)
    total, counts = weighted.split(1, -3)
    variance = total / counts

    # Texture only ever adds to the noise, so walk from the typical block down to the quiet ones.
    level = typical = (image_mean(variance.log() * counts) / image_mean(counts)).exp()
    for _ in range(4):
        ratio = variance / level  # Blocks far quieter than the rest are partly flat.
        total, weight = image_mean(weighted * (ratio * (1 + 2 * ratio**2) ** -3)).split(1, -3)
        level = total / weight
    # A few busy blocks in a flat image are corners, not noise.
    return level.sqrt() * gate(image_mean(live), 0.03) / _QUIET_BIAS, level / typical


def _block_statistics(image: Tensor) -> tuple[Tensor, Tensor]:
    """The variance of the luma's noise and fine detail in each block, and the block's mean."""
    plane = _half_size_luma(image)
    residual = mirrored(plane, _LAG)
    # Second differences along both axes cancel shading and straight edges (Immerkaer, 1996).
    for dim in (-2, -2, -1, -1):
        residual = _difference(residual, dim, _LAG)
    # They multiply the variance of white noise by 36, and halving the size divided it by 4.
    return _in_blocks(residual.square()) / 9, _in_blocks(plane)


def _half_size_luma(image: Tensor) -> Tensor:
    return block_means(luma(image), 2)


def _in_blocks(x: Tensor) -> Tensor:
    """Means of blocks of half `_BLOCK`. A side that is too short for two gets two alike."""
    for dim in (-2, -1):
        if x.shape[dim] < _BLOCK:
            x = torch.cat([x.mean(dim, keepdim=True)] * _BLOCK, dim)
    return block_means(x, _BLOCK // 2)


def estimate_blocking(image: Tensor) -> Tensor:
    """How plainly the 8x8 blocks of compression show, from 0 to 1, as `(..., 1, 1, 1)`.

    The blocks may start at any column, so cropping and padding do not hide them.
    """
    if image.shape[-1] <= _BLOCK:
        return image_mean(image[..., :1, :1, :1]) * 0
    steps = _column_steps(every_nth_row(image, 3)).unsqueeze(-1)
    columns, places = (torch.arange(n, device=image.device) for n in (steps.shape[-2], _BLOCK))
    members = (columns % _BLOCK == places[:, None]).to(image.dtype)
    counts = members.sum(-1, keepdim=True)
    by_place = product(members / counts, steps)
    usual = image_mean(by_place)
    chance = _CHANCE_COLUMNS / counts.sum()
    return ramp((by_place.amax(-2, keepdim=True) - usual) / (usual + chance), *_BLOCK_EXCESS)


def _column_steps(image: Tensor) -> Tensor:
    """A step counts little more for being over a level high."""
    return gate(_difference(luma(image), -1, 1), 1 / 255).mean(-2)


@op
def denoise(image: Tensor, noise: Setting | None = None) -> Tensor:
    """Remove noise, colour noise most, and keep edges and texture. The result is not clamped.

    Pixels are averaged with ever more distant neighbours, unless they differ by more than noise
    would explain. Where that takes away more than the noise, it was texture, and is put back.

    Args:
        image: `(..., C, H, W)` floats, C = 3 or 1.
        noise: The standard deviation in the luma: a float, `(..., 1, 1, 1)`, or a map shaped
            `(..., 1, H, W)`. By default it is `estimate_noise(image)`. More smooths more, and zero
            changes nothing.

    >>> noisy = 0.5 + 0.03 * torch.randn(3, 64, 64)
    >>> bool(ll.ops.denoise(noisy).std() < noisy.std() / 2)
    True
    """
    if noise is None:
        noise = estimate_noise(image)
    variance = noise.square() if isinstance(noise, Tensor) else image.new_full((), noise**2)
    if image.shape[-3] == 1:
        return _smoothed_grey(image, variance=variance)
    # Colour has little fine detail, so it is smoothed at half size.
    half_variance = down(variance) if _is_map(variance) else variance
    half = _smoothed_colour(_half_size_colour(image), variance=half_variance)
    return _smoothed(image, half, variance=variance)


def _is_map(x: Tensor) -> bool:
    return any(side != 1 for side in x.shape[-2:])


@stage(halo=2)
def _half_size_colour(image: Tensor) -> Tensor:
    return down(_split(image)[1])


@stage(halo=sum(gap for gap, _ in _COLOUR_ROUNDS))
def _smoothed_colour(colour: Tensor, *, variance: Tensor) -> Tensor:
    return _diffused(colour, variance, _COLOUR_ROUNDS)


@stage(halo=_LUMA_HALO)
def _smoothed(image: Tensor, half: Tensor, *, variance: Tensor) -> Tensor:
    plane, colour = _split(image)
    change = up(half, colour.shape[-2:]) - colour
    colour = plus_product(colour, change, _likeness(change, variance * _FINE_COLOUR_EDGE**2))
    return _join(_smooth_luma(plane, variance=variance), colour)


def _smooth_luma(plane: Tensor, *, variance: Tensor) -> Tensor:
    """Wiener's rule, as Lee (1980) applies it: of what was removed, the noise's share stays out."""
    removed = plane - _diffused(plane, variance, _LUMA_ROUNDS)
    allowed = _TEXTURE * variance
    found = box_filter(removed.square(), _TEXTURE_RADIUS)
    return less_product(plane, removed, allowed / found.maximum(add_eps(allowed, 1e-12)))


_smoothed_grey = stage(halo=_LUMA_HALO)(_smooth_luma)


def _split(image: Tensor) -> tuple[Tensor, Tensor]:
    """The luma, and red and blue less the luma."""
    plane = luma(image)
    return plane, image[..., ::2, :, :] - plane


def _join(plane: Tensor, colour: Tensor) -> Tensor:
    """The inverse of `_split`."""
    red, blue = colour.split(1, -3)
    green = plane - LUMA[0] / LUMA[1] * red - LUMA[2] / LUMA[1] * blue
    return joined(plane + red, green, plane + blue)


def _diffused(planes: Tensor, variance: Tensor, rounds: Rounds) -> Tensor:
    """Perona and Malik's diffusion between pixels that lie a gap apart, one axis at a time.

    What one pixel gains its neighbour loses, so the mean stays, and the border needs no rule.
    """
    for gap, edge in rounds:
        for dim in (-2, -1):
            if planes.shape[dim] > gap:
                step = _difference(planes, dim, gap)
                tolerance = _between(variance, dim, gap) * edge**2
                flow = step * _likeness(step, tolerance, peak=_RATE)
                planes = planes - _outflow(flow, dim, gap)
    return planes


def _between(variance: Tensor, dim: int, gap: int) -> Tensor:
    """For each pair of pixels, the lesser variance, so that one without noise stays as it is."""
    if not _is_map(variance):
        return variance
    count = variance.shape[dim] - gap
    return torch.minimum(variance.narrow(dim, 0, count), variance.narrow(dim, gap, count))


def _likeness(step: Tensor, tolerance: Tensor, peak: float = 1.0) -> Tensor:
    """`peak` for no step, a quarter of it where its square is `tolerance`, and soon 0."""
    total = add_eps(tolerance, 1e-12)
    for plane in step.split(1, -3):
        total = plus_product(total, plane, plane)
    return (tolerance * peak**0.5 / total).square()
