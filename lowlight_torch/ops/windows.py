"""Weighted means over square windows, as sums of slices, since a convolution may run in TF32."""

import math
from collections.abc import Sequence

from torch import Tensor


def gaussian_taps(sigma: float, radius: int) -> tuple[float, ...]:
    """2 `radius` + 1 weights that sum to one."""
    bell = [math.exp(-0.5 * (place / sigma) ** 2) for place in range(-radius, radius + 1)]
    return tuple(height / sum(bell) for height in bell)


def window_means(x: Tensor, taps: Sequence[float]) -> Tensor:
    """`(..., H, W)` weighted by `taps` along both axes, wherever the window fits."""
    for dim in (-2, -1):
        length = x.shape[dim] - len(taps) + 1
        total = x.narrow(dim, 0, length) * taps[0]
        for place, tap in enumerate(taps[1:], 1):
            total.add_(x.narrow(dim, place, length), alpha=tap)
        x = total
    return x
