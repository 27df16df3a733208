"""Structural similarity: to a reference, and to the exposures of a bracket."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._kernels import Constant, Window, formula
from lowlight_torch._runtime import for_gradient, on_planes
from lowlight_torch.ops._windows import gaussian_taps, window_covariance, window_means

_SIDE = 11
_GAUSSIAN, _PLAIN = gaussian_taps(1.5, _SIDE // 2), (1 / _SIDE,) * _SIDE
_C1, _C2 = 0.01**2, 0.03**2
_SCALE_EXPONENTS = (0.0448, 0.2856, 0.3001)


def ssim(x: Tensor, y: Tensor) -> Tensor:
    """The mean SSIM of two `(..., C, H, W)` whose white is 1 (Wang et al., 2004, Eq. 13).

    Not kornia's, which pads by reflection: on CUDA that backward raises in deterministic mode.
    """
    _require_side("SSIM", x, _SIDE)
    return _ssim_map(x, y, _GAUSSIAN).mean((-3, -2, -1))


@formula(trim=_SIDE - 1)
def _ssim_map(x: Window, y: Window, taps: Constant) -> Tensor:
    mu_x, mu_y, variances, covariance = _window_moments(x, y, taps)
    luminance = (2 * mu_x * mu_y + _C1) / (torch.square(mu_x) + torch.square(mu_y) + _C1)
    return luminance * ((2 * covariance + _C2) / (variances + _C2))


def _window_moments(x: Tensor, y: Tensor, taps: Sequence[float]) -> tuple[Tensor, ...]:
    """The two means, the sum of the two variances, and the covariance."""
    mu_x, mu_y = window_means(x, taps), window_means(y, taps)
    variances = window_means(x.square() + y.square(), taps) - (mu_x.square() + mu_y.square())
    return mu_x, mu_y, variances, window_means(x * y, taps) - mu_x * mu_y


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
    own = [_covariance(x, x, _PLAIN) for x in exposures]
    lengths = _length(torch.stack(own))
    total = sum(exposures[1:], exposures[0])
    c = lengths + 0.001
    consistency = _length(_covariance(total, total, _PLAIN)) / lengths.sum(0)  # The paper's R.
    p = torch.tan(math.pi / 2 * consistency.clamp_max(math.atan(10) * 2 / math.pi))
    a = torch.softmax(p * c.log(), 0) / c

    squared_length = _SIDE**2 * _variance_of_sum(a, exposures, _PLAIN, own)
    a = a * c.amax(0) / squared_length.clamp_min(1e-6).sqrt()
    variances = _variance_of_sum(a, exposures, _GAUSSIAN) + _covariance(y, y, _GAUSSIAN)
    covariance = (a * torch.stack([_covariance(x, y, _GAUSSIAN) for x in exposures])).sum(0)
    C = _C2 * 255**2
    return (2 * covariance + C) / (variances + C)


def _variance_of_sum(
    a: Tensor, planes: Sequence[Tensor], taps: Sequence[float], variances: Sequence[Tensor] = ()
) -> Tensor:
    """The planes' own `variances` may be known."""
    factors, total = a.unbind(), torch.zeros_like(a[0])
    for j, k in combinations_with_replacement(range(len(planes)), 2):
        term = variances[j] if variances and j == k else _covariance(planes[j], planes[k], taps)
        total = torch.addcmul(total, factors[j] * factors[k], term, value=1 if j == k else 2)
    return total


def _length(variance: Tensor) -> Tensor:
    """The norm of each window less its mean. The floor keeps a flat one's gradient finite."""
    return _SIDE * variance.clamp_min(1e-12).sqrt()


def _covariance(x: Tensor, y: Tensor, taps: Sequence[float]) -> Tensor:
    def with_gradient(value: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """The usual formula is too rough for the value, but not for its derivatives."""
        mean = window_means(x, taps)
        rough = window_means(x * y, taps) - mean * (mean if y is x else window_means(y, taps))
        return value + (rough - rough.detach())

    first = x.detach()
    value = _covariance_map(first, first if y is x else y.detach(), taps)
    return for_gradient(with_gradient, value, x, y)


@formula(trim=_SIDE - 1)
def _covariance_map(x: Window, y: Window, taps: Constant) -> Tensor:
    return window_covariance(x, y, taps)


def _halved(x: Tensor) -> Tensor:
    return on_planes(x, lambda planes: F.avg_pool2d(planes, 2, ceil_mode=True))


def _require_side(name: str, x: Tensor, side: int) -> None:
    if min(x.shape[-2:]) < side:
        raise ValueError(
            f"{name} needs images of at least {side}x{side} pixels, got {tuple(x.shape[-2:])}"
        )
