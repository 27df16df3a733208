"""Blurs whose width differs from image to image. Taps are shaped `(count, B, C or 1, 1, 1)`."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._kernels import formula, kernel
from lowlight_torch._runtime import clamp_keeping_gradient
from lowlight_torch._runtime.modes import is_accelerator, is_traced, needs_gradient
from lowlight_torch.ops._borders import mirrored

_TRUNCATION = 2.5  # the kernel's radius, in standard deviations


def gaussian_taps(sigma: Tensor, widest: float, *, same_radius: bool) -> Tensor:
    """Each image's Gaussian, out to the radius that `widest` needs, or only to its own."""
    radius = math.ceil(_TRUNCATION * widest)
    offsets = torch.arange(-radius, radius + 1, dtype=sigma.dtype, device=sigma.device)
    offsets = offsets.view(-1, 1, 1, 1, 1)
    exponents = _exponents(offsets, sigma, widest)
    if not same_radius:  # Just under 1, so that rounding adds no tap to a whole radius.
        exponents = exponents.masked_fill(offsets.abs() > _TRUNCATION * sigma + 0.999, -math.inf)
    return exponents.softmax(0)


@formula()
def _exponents(offsets: Tensor, sigma: Tensor, widest: float) -> Tensor:
    sigma = torch.where(sigma > widest, widest, sigma)
    return -0.5 * torch.square(offsets / clamp_keeping_gradient(sigma, 0.05, math.inf))


@kernel("camera.blurred", suits=lambda _, taps, gain: len(taps) > 1, is_fusible=True)
def blurred(image: Tensor, taps: Tensor, gain: Tensor | float) -> Tensor:
    """`(B, C, H, W)` under the taps along both axes, with a mirrored border, and times `gain`."""
    if len(taps) == 1:
        return image * gain
    return _along(_down_columns(mirrored(image, len(taps) // 2), taps * gain), -1, taps)


def _along(x: Tensor, dim: int, taps: Tensor) -> Tensor:
    size, (first, *others) = x.shape[dim] - len(taps) + 1, taps.unbind()
    total = x.narrow(dim, 0, size) * first
    add_product = Tensor.addcmul if needs_gradient(x, taps) else Tensor.addcmul_
    for start, tap in enumerate(others, 1):
        total = add_product(total, x.narrow(dim, start, size), tap)
    return total


def _down_columns(x: Tensor, taps: Tensor) -> Tensor:
    if is_accelerator(x) or is_traced(x) or needs_gradient(x, taps) or x.numel() == 0:
        return _along(x, -2, taps)
    # On a CPU, this adds up the weighted rows in one pass, and not in one for each tap.
    rows = torch.arange(math.prod(x.shape[:-1]), device=x.device).view(x.shape[:-1])
    windows = rows.unfold(-1, len(taps), 1)
    weights = taps.squeeze(-1).movedim(0, -1).expand(windows.shape).flatten(0, -2)
    sums = F.embedding_bag(
        windows.flatten(0, -2), x.flatten(0, -2), mode="sum", per_sample_weights=weights
    )
    return sums.view(*windows.shape[:-1], -1)
