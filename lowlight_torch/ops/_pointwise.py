"""Quicker spellings of common pointwise operations."""

import math

import torch.nn.functional as F
from torch import Tensor

from lowlight_torch.ops._primitive import needs_gradient, under_func_transform

Setting = float | Tensor

# Exponentials are written in base 2: on CPUs, exp2 is up to four times as fast as exp.
LOG2_E = math.log2(math.e)


def clip(x: Tensor, low: float = -math.inf, high: float = math.inf) -> Tensor:
    """`clamp` with a one-kernel backward pass, and no gradient at the bounds themselves."""
    return F.hardtanh(x, low, high)


def clip_(x: Tensor, low: float = -math.inf, high: float = math.inf) -> Tensor:
    """`clip`, overwriting `x` unless the backward pass needs it."""
    return F.hardtanh(x, low, high, inplace=not needs_gradient(x))


def add_product_(total: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """`total + a * b`, overwriting `total`."""
    # addcmul_ has no vmap rule, and its backward pass takes twice the kernels of a product's.
    if under_func_transform():
        return total + a * b
    return total.add_(a * b) if needs_gradient(a, b) else total.addcmul_(a, b)


def clamp_to_unit_(x: Tensor) -> Tensor:
    """`x.clamp(0, 1)`, overwriting `x` unless the backward pass needs it."""
    return x.clamp(0, 1) if needs_gradient(x) else x.clamp_(0, 1)


def weighted_sum(terms: tuple[Tensor, ...], factors: tuple[float, ...]) -> Tensor:
    """A linear combination whose constants never have to be copied to the device."""
    total = terms[0] * factors[0]
    for term, factor in zip(terms[1:], factors[1:], strict=True):
        total.add_(term, alpha=factor)
    return total


def image_mean(x: Tensor) -> Tensor:
    """The mean of each plane, shaped to broadcast against it."""
    return x.mean((-2, -1), keepdim=True)
