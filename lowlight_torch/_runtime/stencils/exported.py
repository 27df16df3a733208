"""The stencils that exporters need spelled differently.

The ONNX optimiser is quadratic in the number of slices, and would take minutes over the solver's.
"""

import torch
from torch import Tensor

__all__ = ["linked_sum"]


def linked_sum(x: Tensor, total: Tensor, across: Tensor, down: Tensor, scale: float) -> Tensor:
    height, width = (int(size) for size in x.shape[-2:])
    shifts = torch.tensor([[-1], [1], [-width], [width]], device=x.device)
    # Links are zero past the border, so any pixel serves there.
    index = (torch.arange(height * width, device=x.device) + shifts).clamp(0, height * width - 1)
    neighbours = x.flatten(-2).index_select(-1, index.flatten())
    neighbours = neighbours.reshape(*x.shape[:-2], 4, height, width)
    links = (across[..., :-1], across[..., 1:], down[..., :-1, :], down[..., 1:, :])
    return total + (neighbours * torch.stack(links, -3)).sum(-3) * scale
