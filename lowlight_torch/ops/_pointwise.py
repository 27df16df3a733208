"""Quicker spellings of common pointwise operations."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch.ops._primitive import needs_gradient, under_func_transform

Setting = float | Tensor

# Exponentials are written in base 2: on CPUs, exp2 is up to four times as fast as exp.
LOG2_E = math.log2(math.e)


def clip(x: Tensor, low: float = -math.inf, high: float = math.inf) -> Tensor:
    """The quickest clamp to differentiate. Values at a bound get no gradient."""
    return F.hardtanh(x, low, high)


def clip_(x: Tensor, low: float = -math.inf, high: float = math.inf) -> Tensor:
    """`clip`, overwriting `x` unless the backward pass needs it."""
    return F.hardtanh(x, low, high, inplace=not needs_gradient(x))


def add_product_(total: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`total + a * b`, overwriting `total`."""
    # addcmul_ has no vmap rule.
    return torch.addcmul(total, a, b) if under_func_transform() else total.addcmul_(a, b)


def multiply_(x: Tensor, factor: Setting) -> Tensor:
    """`x * factor`, overwriting `x` unless the backward pass needs it."""
    return x * factor if needs_gradient(x, factor) else x.mul_(factor)


def clamp(x: Tensor, low: float = 0, high: float = 1) -> Tensor:
    """`x.clamp`, except that values at a bound keep their gradient, as black pixels must.

    So do values that are past a bound by rounding alone.
    """
    low, high = float(low), float(high)  # ONNX export fails on mixed types.
    if not needs_gradient(x):
        return x.clamp(low, high)
    margin = max(1e-6, torch.finfo(x.dtype).eps)
    near = clip(x, low - margin * max(1, abs(low)), high + margin * max(1, abs(high)))
    return near + (near.detach().clamp(low, high) - near.detach())


def clamp_(x: Tensor) -> Tensor:
    """`clamp` to [0, 1], overwriting `x` unless the backward pass needs it."""
    return clamp(x) if needs_gradient(x) else x.clamp_(0, 1)


def weighted_sum(terms: tuple[Tensor, ...], factors: tuple[float, ...]) -> Tensor:
    """A linear combination whose constants never have to be copied to the device."""
    total = terms[0] * factors[0]
    for term, factor in zip(terms[1:], factors[1:], strict=True):
        total.add_(term, alpha=factor)
    return total


def image_mean(x: Tensor) -> Tensor:
    """The mean of each plane, shaped to broadcast against it."""
    return x.mean((-2, -1), keepdim=True)
