"""Weighted means over square windows, as sums of slices, since a convolution may run in TF32."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lowlight_torch._kernels import kernel


def gaussian_taps(sigma: float, radius: int) -> tuple[float, ...]:
    """2 `radius` + 1 weights that sum to one."""
    bell = [math.exp(-0.5 * (place / sigma) ** 2) for place in range(-radius, radius + 1)]
    return tuple(height / sum(bell) for height in bell)


@kernel("windows.window_means", "transposed")
def window_means(x: Tensor, taps: Sequence[float]) -> Tensor:
    """`(..., H, W)` weighted by `taps` along both axes, wherever the window fits."""
    return _line_means(_line_means(x, taps, -2), taps, -1)


def window_covariance(x: Tensor, y: Tensor, taps: Sequence[float]) -> Tensor:
    """In each window, the mean of the columns' covariances plus the covariance of their means.

    Each term is taken from its mean first. From the mean of the products, the variance of a bright,
    flat window would be rounding noise in float32.
    """
    x, y, within = _line_covariance(x, y, taps, -2)
    return _line_covariance(x, y, taps, -1)[2] + _line_means(within, taps, -1)


def _line_means(x: Tensor, taps: Sequence[float], dim: int) -> Tensor:
    length = x.shape[dim] - len(taps) + 1
    total = x.narrow(dim, 0, length) * taps[0]
    for place, tap in enumerate(taps[1:], 1):
        total.add_(x.narrow(dim, place, length), alpha=tap)
    return total


def _line_covariance(x: Tensor, y: Tensor, taps: Sequence[float], dim: int) -> tuple[Tensor, ...]:
    """After the two means."""
    x_mean = _line_means(x, taps, dim)
    y_mean = x_mean if y is x else _line_means(y, taps, dim)
    total, length = torch.zeros_like(x_mean), x_mean.shape[dim]
    for place, tap in enumerate(taps):
        dx = x.narrow(dim, place, length) - x_mean
        dy = dx if y is x else y.narrow(dim, place, length) - y_mean
        total = torch.addcmul(total, dx, dy, value=tap)
    return x_mean, y_mean, total
