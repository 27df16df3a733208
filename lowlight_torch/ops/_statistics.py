"""Means over planes and blocks."""

import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._kernels import kernel
from lowlight_torch._runtime import has_dynamic_size, on_planes, stencil
from lowlight_torch.ops._borders import sliced


def image_mean(x: Tensor) -> Tensor:
    """The mean of each plane, shaped to broadcast against it."""
    return x.mean((-2, -1), keepdim=True)


def image_max(x: Tensor) -> Tensor:
    return x.amax((-2, -1), keepdim=True)


@kernel("windows.block_means", "transposed", suits=lambda x, side: min(x.shape[-2:]) >= side)
@stencil
def block_means(x: Tensor, side: int) -> Tensor:
    """The mean of each whole block of `(..., H, W)`, which must hold at least one."""
    if has_dynamic_size(x):  # Or torch 2.9 ties the graph to whether the blocks fit.
        for dim in (-2, -1):
            x = sliced(x, dim, x.shape[dim] // side * side)
    return on_planes(x, lambda planes: F.avg_pool2d(planes, side))
