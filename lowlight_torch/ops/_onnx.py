"""The stencils as ONNX knows them.

The ONNX exporter's optimiser is quadratic in the number of slices, and would take minutes over
stencils that are sums of slices. Convolutions and pools also suit its runtimes better.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch.ops._planes import on_planes


def is_exporting() -> bool:
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def binomial_filter(x: Tensor, step: int, scale: float) -> Tensor:
    return on_planes(x, lambda planes: F.conv2d(planes, _binomial(x, scale), stride=step))


def binomial_interpolation(x: Tensor) -> Tensor:
    kernel = _binomial(x, 4)
    return on_planes(x, lambda p: F.conv_transpose2d(p, kernel, None, 2, 4, output_padding=1))


def window_sums(x: Tensor, radius: int) -> Tensor:
    width = 2 * radius + 1

    def pool(planes: Tensor) -> Tensor:
        planes = F.avg_pool2d(planes, (width, 1), 1, (radius, 0))
        return F.avg_pool2d(planes, (1, width), 1, (0, radius))

    return on_planes(x, pool) * width**2


def weighted_shifts(x: Tensor, shifts: tuple[int, ...], weights: tuple[Tensor, ...]) -> Tensor:
    """The sum of each weight times `x` shifted, the weights being zero past its ends."""
    steps = torch.arange(weights[0].shape[-1], device=x.device)
    index = (steps + steps.new_tensor([[shift] for shift in shifts])).clamp(0, x.shape[-1] - 1)
    return (
        x.index_select(-1, index.flatten()).unflatten(-1, index.shape) * torch.stack(weights, -2)
    ).sum(-2)


def _binomial(like: Tensor, scale: float) -> Tensor:
    taps = (1, 4, 6, 4, 1)
    return like.new_tensor([[[[scale * a * b / 256 for a in taps] for b in taps]]])
