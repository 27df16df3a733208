"""Clamps with a chosen gradient, and arithmetic that some back end is slow at or gets wrong."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime.modes import is_accelerator, is_exporting, needs_gradient

Setting = float | Tensor


def clamp(x: Tensor, low: float = -math.inf, high: float = math.inf) -> Tensor:
    """The quickest clamp to differentiate. Values at a bound get no gradient."""
    return F.hardtanh(x, float(low), float(high))


def clamp_keeping_gradient(x: Tensor, low: float = 0, high: float = 1) -> Tensor:
    """`x.clamp`, except that values at a bound keep their gradient, as black pixels must.

    So do values that are past a bound by rounding alone.
    """
    if not needs_gradient(x):
        return clamp(x, low, high)
    near = clamp(x, *widened(low, high, x.dtype))
    return near + (clamp(near.detach(), low, high) - near.detach())


def rounding_margin(dtype: torch.dtype) -> float:
    """How far rounding can take a value past a bound."""
    # Not a global: with `dynamic=True` that is traced as a symbol, on which torch 2.9 fails.
    return max(1e-6, torch.finfo(dtype).eps)


def widened(low: float, high: float, dtype: torch.dtype) -> tuple[float, float]:
    """The bounds, moved apart by what rounding can do."""
    margin = rounding_margin(dtype)
    return low - margin * max(1, abs(low)), high + margin * max(1, abs(high))


def exp(x: Tensor, rate: Setting = 1.0) -> Tensor:
    """e ** (`rate` * `x`)."""
    if torch.jit.is_tracing():  # The TorchScript exporter lacks exp2.
        return (x * rate).exp()
    # On CPUs, exp2 is two to four times as fast as exp.
    return (x * (rate * math.log2(math.e))).exp2_()


def positive_power(x: Tensor, exponent: Setting) -> Tensor:
    """`x ** exponent` for positive `x`. On CPUs, this is several times as fast as `pow`."""
    if is_exporting(x) or is_accelerator(x):
        return x**exponent
    return (x.log2() * exponent).exp2_()


def add_eps(x: Tensor, guard: Setting) -> Tensor:
    """`x + guard`. The ONNX optimiser takes a constant of 1e-8 or less for zero, and drops it."""
    if is_exporting(x) and not isinstance(guard, Tensor) and 0 < guard < 1e-7:
        return (x * (1 / guard) + 1) * guard
    return x + guard
