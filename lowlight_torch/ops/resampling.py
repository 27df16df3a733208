"""Antialiased bicubic resizing."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch.ops._planes import on_planes
from lowlight_torch.ops._primitive import linear_primitive


def resize(image: Tensor, size: Sequence[int]) -> Tensor:
    """Resize `(..., H, W)` to `size`, as `interpolate(mode="bicubic", antialias=True)` does.

    That function's backward pass raises in deterministic mode on CUDA; this one's does not.

    >>> ll.ops.resize(torch.rand(3, 40, 60), (20, 30)).shape
    torch.Size([3, 20, 30])
    """
    height, width = size
    if height < 1 or width < 1:
        raise ValueError(f"size must be positive, got {tuple(size)}")
    return _resize_step(image, [*image.shape[-2:], height, width])


def _resize(x: Tensor, sizes: list[int]) -> Tensor:
    return on_planes(
        x, lambda planes: F.interpolate(planes, sizes[2:], mode="bicubic", antialias=True)
    )


def _resize_transposed(x: Tensor, sizes: list[int]) -> Tensor:
    return _spread_rows(_spread_rows(x.mT.contiguous(), sizes[1]).mT.contiguous(), sizes[0])


def _spread_rows(x: Tensor, rows: int) -> Tensor:
    """Hand each row back to the rows that it was interpolated from, by the same weights."""
    scale = rows / x.shape[-2]
    stretch = max(scale, 1.0)

    def steps(length: int) -> Tensor:
        return torch.arange(length, dtype=x.dtype, device=x.device)

    centres = (steps(x.shape[-2]) + 0.5) * scale - 0.5
    sources = (centres + 1 - 2 * stretch).floor() + steps(math.ceil(4 * stretch)).unsqueeze(-1)
    inside = sources.clamp(0, rows - 1)
    weights = _cubic((sources - centres).abs() / stretch) * (sources == inside)
    spread = x.new_zeros(*x.shape[:-2], rows, x.shape[-1])
    for index, weight in zip(inside.long(), weights / weights.sum(0), strict=True):
        spread.index_add_(-2, index, x * weight.unsqueeze(-1))
    return spread


def _cubic(distance: Tensor) -> Tensor:
    """Keys's kernel with a = -1/2, as a sum of truncated powers."""
    near = 1 - distance
    return (near + 1).relu().square() * near / 2 + near.relu().square() * (distance - near)


_resize_step = linear_primitive(_resize, _resize_transposed, lambda x, sizes: (sizes[2], sizes[3]))
