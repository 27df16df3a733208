"""Searches for one number per image. All images advance together, for a fixed number of steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from lowlight_torch._runtime import Setting

_GOLDEN = (5**0.5 - 1) / 2


def golden_section_search(
    objective: Callable[[Tensor], Tensor], low: Tensor, high: Setting, steps: int = 16
) -> Tensor:
    """Minimise many functions of one number at once, each with one minimum in its interval.

    Args:
        objective: Maps a tensor of candidates to their values, element by element.
        low: The lower end of each interval.
        high: The upper end: a number, or a tensor like `low`.
        steps: How many times to narrow the interval. Each step calls `objective` once.

    Returns:
        Shaped like `low`, and without a gradient. It is no further from the minimum than 0.62 **
        (steps + 1) times the interval's length.

    >>> targets = torch.tensor([2.0, 5.0])
    >>> found = ll.ops.golden_section_search(lambda x: (x - targets) ** 2, torch.ones(2), 7.0)
    >>> found.round(decimals=2)
    tensor([2., 5.])
    """
    with torch.no_grad():
        dtype, low = (low * _GOLDEN).dtype, _widened(low)
        # The best point and the nearer end describe the whole bracket. The probe lies opposite.
        best = low + (high - low) * _GOLDEN**2
        end, lowest = low.to(best.dtype), objective(best.to(dtype))
        for _ in range(steps):
            probe = end.lerp(best, 1 + _GOLDEN)
            value = objective(probe.to(dtype))
            better = value < lowest
            best, end = torch.where(better, probe, best), torch.where(better, best, probe)
            lowest = torch.minimum(value, lowest)
        return best.to(dtype)


def secant_descent(
    slope: Callable[[Tensor], Tensor], start: Tensor, low: float, high: float, steps: int = 10
) -> Tensor:
    """Minimise by gradient descent, with step lengths from the secant rule.

    No step is longer than a twelfth of the interval, so the search stays in the valley of `start`.

    Args:
        slope: Maps a tensor of candidates to the derivatives there, element by element.
        start: Where each search begins.
        low: The lower end of the interval, which no step leaves.
        high: Its upper end.
        steps: How many steps to take. Each calls `slope` once.

    Returns:
        Shaped like `start`, and without a gradient.
    """
    with torch.no_grad():
        longest = (high - low) / 12
        point, gradient = _widened(start), _widened(slope(start))
        rate = longest / 2 / gradient.abs().clamp_min(1e-20)
        for remaining in reversed(range(steps)):
            moved = (point - (rate * gradient).clamp(-longest, longest)).clamp(low, high)
            if remaining:
                previous, gradient = gradient, _widened(slope(moved.to(start.dtype)))
                secant = (moved - point) / (gradient - previous)
                # Where the function is concave the old rate stands. Once the search has converged
                # the secant is rounding noise, so the rate may only grow so fast.
                rate = torch.where(secant > 0, secant.minimum(8 * rate), rate)
            point = moved
        return point.to(start.dtype)


def _widened(x: Tensor) -> Tensor:
    """The caller's function gets its own type, but half precision cannot hold a search's steps."""
    return x.to(torch.promote_types(x.dtype, torch.float32))
