"""A product and a sum in one pass over memory, and one launch."""

import torch
from torch import Tensor


def plus_product(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """x + a b."""
    return torch.addcmul(x, a, b)


def less_product(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """x - a b."""
    return torch.addcmul(x, a, b, value=-1)
