"""Antialiased bicubic resizing."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lowlight_torch.ops._pointwise import add_product_

# With more taps than this, one dense product is quicker than a pass for each tap.
_MOST_TAPS = 12


def resize(image: Tensor, size: Sequence[int]) -> Tensor:
    """Resize `(..., H, W)` to `size`, as `interpolate(mode="bicubic", antialias=True)` does.

    That function's backward pass raises in deterministic mode on CUDA; this one's does not.

    >>> ll.ops.resize(torch.rand(3, 40, 60), (20, 30)).shape
    torch.Size([3, 20, 30])
    """
    height, width = size
    if height < 1 or width < 1:
        raise ValueError(f"size must be positive, got {tuple(size)}")
    # Only whole rows are quick to gather, so transpose, and do it while the image is small.
    if height <= image.shape[-2]:
        return _resize_rows(_resize_rows(image, height).mT.contiguous(), width).mT.contiguous()
    return _resize_rows(_resize_rows(image.mT.contiguous(), width).mT.contiguous(), height)


def _resize_rows(image: Tensor, count: int) -> Tensor:
    rows = image.shape[-2]
    stretch = max(rows / count, 1.0)
    taps = math.ceil(4 * stretch)
    dense = taps > _MOST_TAPS

    def steps(length: int) -> Tensor:
        return torch.arange(length, dtype=image.dtype, device=image.device)

    centres = steps(count).unsqueeze(-1).add_(0.5).mul_(rows / count).sub_(0.5)
    sources = steps(rows) if dense else (centres + (1 - 2 * stretch)).floor_() + steps(taps)
    inside = sources.clamp(0, rows - 1)
    weights = _cubic((sources - centres).abs_().div_(stretch)) * (sources == inside)
    weights = weights / weights.sum(-1, keepdim=True)
    if dense:
        return weights @ image

    index = inside.long()
    result = image.index_select(-2, index[:, 0]) * weights[:, :1]
    for tap in range(1, taps):
        result = add_product_(result, image.index_select(-2, index[:, tap]), weights[:, tap, None])
    return result


def _cubic(distance: Tensor) -> Tensor:
    """Keys's kernel with a = -1/2, as a sum of truncated powers."""
    outer, inner = (2 - distance).relu_(), (1 - distance).relu_()
    return add_product_(outer * outer * (0.5 - distance / 2), inner * inner, 2 * distance - 1)
