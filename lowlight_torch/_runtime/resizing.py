"""Antialiased bicubic resizing, with a transpose and in a form that every exporter knows."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime.borders import on_planes
from lowlight_torch._runtime.modes import is_exporting
from lowlight_torch._runtime.rules import linear_primitive
from lowlight_torch._runtime.sizes import is_open

_LEAST_BAGGED_PIXELS = 80_000


def _bicubic(x: Tensor, size: Sequence[int]) -> Tensor:
    if is_exporting(x) and not is_open(x):
        return _pick_rows(_pick_rows(x, size[0]).transpose(-1, -2), size[1]).transpose(-1, -2)
    if is_exporting(x) or not x.is_cpu or x.numel() < _LEAST_BAGGED_PIXELS:
        return _interpolate(x, size)
    # On CPUs only `_bag_rows` is vectorised, so it gets the pass that sees more columns.
    if size[0] < x.shape[-2]:
        return _interpolate(_bag_rows(x, size[0]), size)
    return _bag_rows(_interpolate(x, (x.shape[-2], size[1])), size[0])


def _interpolate(x: Tensor, size: Sequence[int]) -> Tensor:
    return on_planes(x, lambda planes: F.interpolate(planes, size, mode="bicubic", antialias=True))


def _bicubic_transposed(x: Tensor, size: Sequence[int]) -> Tensor:
    """PyTorch's own raises in deterministic mode on CUDA."""
    return _spread_rows(_spread_rows(x.mT.contiguous(), size[1]).mT.contiguous(), size[0])


def _pick_rows(x: Tensor, rows: int) -> Tensor:
    sources, weights = _taps(int(x.shape[-2]), int(rows), x)
    picked = x.index_select(-2, sources.flatten()).reshape(*x.shape[:-2], *sources.shape, -1)
    return (picked * weights.unsqueeze(-1)).sum(-3)


def _bag_rows(x: Tensor, rows: int) -> Tensor:
    """`_pick_rows` in one pass."""
    sources, weights = _taps(x.shape[-2], rows, x)
    table = x.reshape(-1, x.shape[-1])
    bags = sources.t() + torch.arange(0, len(table), x.shape[-2], device=x.device).view(-1, 1, 1)
    weights = weights.t().expand_as(bags).flatten(0, 1)
    sums = F.embedding_bag(bags.flatten(0, 1), table, mode="sum", per_sample_weights=weights)
    return sums.view(*x.shape[:-2], rows, x.shape[-1])


def _spread_rows(x: Tensor, rows: int) -> Tensor:
    """Hand each row back to the rows that it was interpolated from, by the same weights."""
    spread = x.new_zeros(*x.shape[:-2], rows, x.shape[-1])
    for index, weight in zip(*_taps(rows, x.shape[-2], x), strict=True):
        spread.index_add_(-2, index, x * weight.unsqueeze(-1))
    return spread


def _taps(source: int, target: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that each target row is made from, and their weights, as `(taps, target)`."""
    scale = source / target
    stretch = max(scale, 1.0)

    def steps(length: int) -> Tensor:
        return torch.arange(length, dtype=like.dtype, device=like.device)

    centres = (steps(target) + 0.5) * scale - 0.5
    sources = (centres + 1 - 2 * stretch).floor() + steps(math.ceil(4 * stretch)).unsqueeze(-1)
    inside = sources.clamp(0.0, source - 1.0)
    weights = _cubic((sources - centres).abs() / stretch) * (sources == inside).to(like.dtype)
    return inside.long(), weights / weights.sum(0)


def _cubic(distance: Tensor) -> Tensor:
    """Keys's kernel with a = -1/2, as a sum of truncated powers."""
    near = 1 - distance
    return (near + 1).relu().square() * near / 2 + near.relu().square() * (distance - near)


bicubic, _ = linear_primitive(_bicubic, _bicubic_transposed)
