"""Calling PyTorch's image operators on tensors with any leading dimensions."""

import math
from collections.abc import Callable

from torch import Tensor


def on_planes(x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function of `(N, 1, H, W)` to `(..., H, W)`."""
    planes = function(x.reshape(math.prod(x.shape[:-2]), 1, *x.shape[-2:]))
    return planes.view(*x.shape[:-2], *planes.shape[-2:])
