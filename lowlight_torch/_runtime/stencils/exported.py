"""The kernels for exporters."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


def neighbours(x: Tensor, window: Sequence[tuple[int, int]]) -> Tensor:
    """ONNX has no strided views, and its optimiser is quadratic in the number of slices."""
    picks = [[[[(i, j) == place for j in (-1, 0, 1)] for i in (-1, 0, 1)]] for place in window]
    picked = F.conv2d(x.squeeze(1), torch.tensor(picks, dtype=x.dtype, device=x.device), padding=1)
    return picked.reshape(-1, 2, 2, *map(int, x.shape[-2:]))
