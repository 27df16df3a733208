"""Searches for one number per image. All images advance together, for a fixed number of steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from lowlight_torch._kernels import SAME, formula
from lowlight_torch._runtime import Setting, clamp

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
        point = _widened(start)
        last_point = last_gradient = rate = torch.zeros_like(point)
        for _ in range(steps):
            gradient = _widened(slope(point.to(start.dtype)))
            moved, rate = secant_step(point, gradient, last_point, last_gradient, rate, low, high)
            last_point, last_gradient, point = point, gradient, moved
        return point.to(start.dtype)


@formula(SAME, SAME)
def secant_step(
    point: Tensor,
    gradient: Tensor,
    last_point: Tensor,
    last_gradient: Tensor,
    rate: Tensor,
    low: float,
    high: float,
) -> tuple[Tensor, Tensor]:
    """The next point, and the rate that led there. The rate before the first step is zero."""
    longest, secant = (high - low) / 12, (point - last_point) / (gradient - last_gradient)
    # Where the function is concave the old rate stands. Once the search has converged the secant is
    # rounding noise, so the rate may only grow so fast.
    rate = torch.where(secant > 0, torch.minimum(secant, 8 * rate), rate)
    rate = torch.where(rate > 0, rate, longest / 2 / clamp(torch.abs(gradient), low=1e-20))
    return clamp(point - clamp(rate * gradient, -longest, longest), low, high), rate


def _widened(x: Tensor) -> Tensor:
    """The caller's function gets its own type, but half precision cannot hold a search's steps."""
    return x.to(torch.promote_types(x.dtype, torch.float32))
