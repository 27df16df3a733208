"""The exporters' stencils. The ONNX optimiser is quadratic in the number of slices."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


def neighbours(x: Tensor, window: Sequence[tuple[int, int]]) -> Tensor:
    picks = [[[[(i, j) == place for j in (-1, 0, 1)] for i in (-1, 0, 1)]] for place in window]
    picked = F.conv2d(x.squeeze(1), torch.tensor(picks, dtype=x.dtype, device=x.device), padding=1)
    return picked.reshape(-1, 2, 2, *map(int, x.shape[-2:]))


def in_cells(x: Tensor, place: tuple[int, int]) -> Tensor:
    cells = x.reshape(*x.shape[:-2], x.shape[-2] // 2, 2, x.shape[-1] // 2, 2)
    return cells.select(-1, place[1]).select(-2, place[0])


def with_diagonal(x: Tensor, corners: Tensor, centres: Tensor) -> Tensor:
    rows = (corners, in_cells(x, (0, 1))), (in_cells(x, (1, 0)), centres)
    return torch.stack([torch.stack(row, -1) for row in rows], -3).reshape(x.shape)
