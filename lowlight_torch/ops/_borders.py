"""Borders that work at any size, and whose backward pass is deterministic on CUDA."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import at_least, has_dynamic_size, linear, on_planes


def mirror_index(places: Tensor, size: int) -> Tensor:
    """The pixel that each place shows, if a line is mirrored without repeating its ends."""
    period = at_least(2 * size - 2, 1)
    places = _wrapped(places.abs(), period)
    return torch.minimum(places, period - places)


def _wrapped(places: Tensor, period: int) -> Tensor:
    """`places % period`, which the ONNX exporter cannot convert if the period is a dynamic size."""
    return places - places // period * period


def mirrored(x: Tensor, width: int) -> Tensor:
    """`(..., H, W)` inside a mirrored border."""
    # Too small to reflect, or may be. `min` would tie a compiled graph to which side is shorter.
    if has_dynamic_size(x) or x.shape[-2] <= width or x.shape[-1] <= width:
        for dim in (-2, -1):
            places = torch.arange(x.shape[dim] + 2 * width, device=x.device) - width
            x = x.index_select(dim, mirror_index(places, x.shape[dim]))
        return x
    return linear(
        x,
        lambda x: on_planes(x, lambda planes: F.pad(planes, (width,) * 4, "reflect")),
        lambda x: _unmirrored(x, width),
    )


def _unmirrored(x: Tensor, width: int) -> Tensor:
    """The transpose of `mirrored`: add the border onto the pixels that it shows."""
    x = x.clone()
    for dim in (-2, -1):
        before, after = (x.narrow(dim, start, width).flip(dim) for start in (0, -width))
        x = x.narrow(dim, width, x.shape[dim] - 2 * width)
        x.narrow(dim, 1, width).add_(before)
        x.narrow(dim, -1 - width, width).add_(after)
    return x


def extended(x: Tensor, dim: int, before: Sequence[int], after: Sequence[int]) -> Tensor:
    """`x` between copies of the pixels with these indices. Negative ones count from the end.

    A line of one pixel gives that pixel for any index.
    """
    size = x.shape[dim]

    def line(index: int) -> Tensor:
        if not has_dynamic_size(x):
            return x.narrow(dim, index + size if -size <= index < 0 else index % size, 1)
        return x.index_select(dim, _wrapped(torch.full((1,), index, device=x.device) + size, size))

    lines = [line(index) for index in (*before, *after)]
    return torch.cat([*lines[: len(before)], x, *lines[len(before) :]], dim)


def sliced(x: Tensor, dim: int, count: int, step: int = 1) -> Tensor:
    """The first `count` of every `step`-th row or column."""
    if has_dynamic_size(x):  # A slice would tie the graph to whether anything was cut off.
        return x.index_select(dim, torch.arange(count, device=x.device) * step)
    kept = slice(None, count * step, step)
    return x[..., kept] if dim == -1 else x[..., kept, :]


def refusing_smaller(x: Tensor, side: int) -> Tensor:
    """`x`, in a graph that fails on a side under `side`. ONNX keeps no checks of sizes."""
    if not has_dynamic_size(x):
        return x
    last = torch.full((1,), side - 1, device=x.device)
    return x + x.index_select(-2, last).index_select(-1, last) * 0
