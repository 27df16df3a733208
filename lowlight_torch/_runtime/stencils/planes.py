"""Handing planes to PyTorch's operators."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime.modes import is_traced

# CUDA's pools, pads and convolutions index with 32 bits, and a result may be four times its input.
MOST_VALUES = 2**28


def on_planes(x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function of `(N, 1, H, W)` to `(..., H, W)`."""
    planes = x.reshape(math.prod(x.shape[:-2]), 1, *x.shape[-2:])
    if is_traced(x) or x.numel() <= MOST_VALUES:
        planes = function(planes)
    else:
        parts = planes.split(max(MOST_VALUES // planes[0].numel(), 1))
        planes = torch.cat([function(part) for part in parts])
    return planes.squeeze(1).reshape(*x.shape[:-2], *planes.shape[-2:])


def padded(x: Tensor, dim: int, width: int, value: float = 0) -> Tensor:
    """`x` between two constant borders along `dim`, -2 or -1."""
    return F.pad(x, (width, width) if dim == -1 else (0, 0, width, width), value=value)
