"""The exporters' stencils. The ONNX optimiser is quadratic in the number of slices."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


def neighbours(x: Tensor, window: Sequence[tuple[int, int]]) -> Tensor:
    picks = [[[[(i, j) == place for j in (-1, 0, 1)] for i in (-1, 0, 1)]] for place in window]
    picked = F.conv2d(x.squeeze(1), torch.tensor(picks, dtype=x.dtype, device=x.device), padding=1)
    return picked.reshape(-1, 2, 2, *map(int, x.shape[-2:]))


def on_diagonal(x: Tensor, place: int) -> Tensor:
    return x.reshape(-1, 1, 1, x.shape[-2] // 2, 2, x.shape[-1] // 2, 2)[..., place, :, place]


def with_diagonal(x: Tensor, corners: Tensor, centres: Tensor) -> Tensor:
    cells = x.reshape(*corners.shape[:-1], 2, -1, 2)
    rows = (corners, cells[..., 0, :, 1]), (cells[..., 1, :, 0], centres)
    return torch.stack([torch.stack(row, -1) for row in rows], -3).reshape(x.shape)
