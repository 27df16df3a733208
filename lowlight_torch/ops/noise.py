"""Measuring and removing sensor noise, on `(..., C, H, W)` with C = 3 or 1."""

import torch
from torch import Tensor

from lowlight_torch.ops._blocks import block_means
from lowlight_torch.ops._pointwise import Setting, add_product_, image_mean
from lowlight_torch.ops.color import luma
from lowlight_torch.ops.pyramid import pyramid_down, pyramid_up

_BLOCK = 8
# What the quiet blocks of pure Gaussian noise measure, as a share of its standard deviation.
_QUIET_BIAS = 0.905
# A variance well under that of rounding to 8 bits: a block this flat is a bar, or clipped.
_FLAT = (0.15 / 255) ** 2
# At each level, finest first: the contrast of luma and of colour, in units of the noise, at which
# half of the detail goes. Colour noise is the stronger and the coarser, and colour has less detail.
_THRESHOLDS = ((2.0, 8.0), (0.4, 1.2), (0.3, 1.2))


def estimate_noise(image: Tensor) -> Tensor:
    """The standard deviation of the noise in each image's luma, as `(..., 1, 1, 1)`.

    It is read from the quietest 8x8 blocks, leaving out flat ones such as bars and clipped regions.
    Fine texture that fills the whole image reads high, and noise that neighbours share reads low.

    >>> noisy = 0.5 + 0.03 * torch.randn(1, 128, 128)
    >>> round(ll.ops.estimate_noise(noisy).item(), 2)
    0.03
    """
    residual = luma(image)
    if min(image.shape[-2:]) < 3:
        return image_mean(residual) * 0
    # Second differences along both axes cancel shading and straight edges (Immerkaer, 1996).
    for dim in (-2, -2, -1, -1):
        length = residual.shape[dim] - 1
        residual = residual.narrow(dim, 1, length) - residual.narrow(dim, 0, length)
    variance = block_means(residual.square(), _BLOCK) / 36 + _FLAT / 1000
    counts = variance.square() / (variance.square() + _FLAT**2)

    # Texture only ever adds to the noise, so walk from the typical block down to the quiet ones.
    level = _weighted_mean(variance.log2(), counts).exp2()
    for _ in range(4):
        level = _weighted_mean(variance, counts / (1 + (variance / level).square()).square())
    # A few busy blocks in a flat image are corners, not noise.
    evidence = image_mean(counts).square()
    return level.sqrt() * evidence / (evidence + 0.03**2) / _QUIET_BIAS


def denoise(image: Tensor, noise: Setting | None = None) -> Tensor:
    """Remove noise, colour noise most, and keep edges. The result is not clamped.

    From coarse to fine, each level of a pyramid keeps its detail where that stands out from the
    noise. `noise` is the standard deviation in the luma, a float or `(..., 1, 1, 1)`; by default
    `estimate_noise(image)`. More smooths more, and zero changes nothing.

    >>> noisy = 0.5 + 0.03 * torch.randn(3, 64, 64)
    >>> bool(ll.ops.denoise(noisy).std() < noisy.std() / 2)
    True
    """
    if noise is None:
        noise = estimate_noise(image)
    return _denoise(image, noise * noise, _THRESHOLDS)


def _denoise(
    image: Tensor, variance: Setting, thresholds: tuple[tuple[float, float], ...]
) -> Tensor:
    if not thresholds:
        return image
    size = image.shape[-2:]
    detail = image - pyramid_up(_denoise(pyramid_down(image), variance, thresholds[1:]), size)
    brightness = luma(detail)
    luma_share, colour_share = (
        pyramid_up(_noise_share(pyramid_down(energy), variance * threshold**2), size)
        for energy, threshold in zip(
            (brightness.square(), _mean_square(detail)), thresholds[0], strict=True
        )
    )
    # Take `colour_share` off all of the detail, then correct the luma's part of it.
    result = torch.addcmul(image, detail, colour_share, value=-1)
    return add_product_(result, brightness, colour_share - luma_share)


def _noise_share(energy: Tensor, threshold: Setting) -> Tensor:
    """Like a Wiener filter's, but squared, so that flat regions come out clean."""
    ratio = (threshold / (energy + 1e-10)).square()
    return ratio / (ratio + 1)


def _mean_square(image: Tensor) -> Tensor:
    first, *others = image.split(1, -3)
    total = first.square()
    for channel in others:
        total = add_product_(total, channel, channel)
    return total.div_(image.shape[-3])


def _weighted_mean(x: Tensor, weight: Tensor) -> Tensor:
    return image_mean(x * weight) / image_mean(weight)
