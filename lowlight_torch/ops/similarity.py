"""Structural similarity: to a reference, and to the exposures of a bracket."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import on_planes
from lowlight_torch.ops.windows import gaussian_taps, window_means

_SIDE = 11
_GAUSSIAN, _PLAIN = gaussian_taps(1.5, _SIDE // 2), (1 / _SIDE,) * _SIDE
_SCALE_EXPONENTS = (0.0448, 0.2856, 0.3001)


def ssim(x: Tensor, y: Tensor) -> Tensor:
    """The mean SSIM of two `(..., C, H, W)` whose white is 1 (Wang et al., 2004, Eq. 13).

    Not kornia's, which pads by reflection: on CUDA that backward raises in deterministic mode.
    """
    _require_side("SSIM", x, _SIDE)
    mu_x, mu_y = window_means(x, _GAUSSIAN), window_means(y, _GAUSSIAN)
    product, squares = mu_x * mu_y, mu_x.square() + mu_y.square()
    variances = window_means(x.square() + y.square(), _GAUSSIAN) - squares
    covariance = window_means(x * y, _GAUSSIAN) - product
    luminance = (2 * product + 0.01**2) / (squares + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    return (luminance * structure).mean((-3, -2, -1))


def mef_ssim(fused: Tensor, exposures: Sequence[Tensor]) -> Tensor:
    """MEF-SSIM at three scales, of `(..., H, W)` whose white is 255 (Ma, Zeng and Wang, 2015)."""
    _require_side("MEF-SSIM", fused, 4 * (_SIDE - 1) + 1)
    score = torch.ones_like(fused[..., 0, 0])
    for scale, exponent in enumerate(_SCALE_EXPONENTS):
        if scale:
            fused, exposures = _halved(fused), [_halved(x) for x in exposures]
        at_scale = _mef_ssim_map(fused, exposures).mean((-2, -1))
        # A negative score, as of an inverted image, has no fractional power.
        score = score * at_scale.clamp_min(1e-12) ** (exponent / sum(_SCALE_EXPONENTS))
    return score


def _mef_ssim_map(y: Tensor, exposures: Sequence[Tensor]) -> Tensor:
    """Each window of `y` against the desired one, which is the sum over k of a_k x_k.

    Here x_k is that window of exposure k, less its mean. Windows are never unfolded: a sum's
    length, variance and covariance follow from the covariances of its terms.
    """
    lengths = torch.stack([_length(x) for x in exposures])
    c = lengths + 0.001
    consistency = _length(sum(exposures[1:], exposures[0])) / lengths.sum(0)  # The paper's R.
    p = torch.tan(math.pi / 2 * consistency.clamp_max(math.atan(10) * 2 / math.pi))
    a = torch.softmax(p * c.log(), 0) / c

    squared_length = _SIDE**2 * _variance_of_sum(a, exposures, _PLAIN)
    a = a * c.amax(0) / squared_length.clamp_min(1e-6).sqrt()
    variances = _variance_of_sum(a, exposures, _GAUSSIAN) + _covariance(y, y, _GAUSSIAN)
    covariance = sum(a[k] * _covariance(x, y, _GAUSSIAN) for k, x in enumerate(exposures))
    C = (0.03 * 255) ** 2
    return (2 * covariance + C) / (variances + C)


def _variance_of_sum(a: Tensor, planes: Sequence[Tensor], taps: Sequence[float]) -> Tensor:
    total = torch.zeros_like(a[0])
    for j, k in combinations_with_replacement(range(len(planes)), 2):
        total = total + (1 if j == k else 2) * a[j] * a[k] * _covariance(planes[j], planes[k], taps)
    return total


def _length(x: Tensor) -> Tensor:
    """Of each window less its mean. The floor keeps a flat one's gradient finite."""
    return _SIDE * _covariance(x, x, _PLAIN).clamp_min(1e-12).sqrt()


def _covariance(x: Tensor, y: Tensor, taps: Sequence[float]) -> Tensor:
    mean = window_means(x, taps)
    return window_means(x * y, taps) - mean * (mean if y is x else window_means(y, taps))


def _halved(x: Tensor) -> Tensor:
    return on_planes(x, lambda planes: F.avg_pool2d(planes, 2, ceil_mode=True))


def _require_side(name: str, x: Tensor, side: int) -> None:
    if min(x.shape[-2:]) < side:
        raise ValueError(
            f"{name} needs images of at least {side}x{side} pixels, got {tuple(x.shape[-2:])}"
        )
