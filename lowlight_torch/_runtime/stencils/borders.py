"""Borders that work at any size, and whose backward pass is deterministic on CUDA."""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime.autograd import linear
from lowlight_torch._runtime.modes import at_least, has_dynamic_size, is_accelerator, is_fusing
from lowlight_torch._runtime.torch_internals import unchecked_index


def on_planes(x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function of `(N, 1, H, W)` to `(..., H, W)`."""
    planes = function(x.reshape(math.prod(x.shape[:-2]), 1, *x.shape[-2:]))
    return planes.squeeze(1).reshape(*x.shape[:-2], *planes.shape[-2:])


def steps(count: int, like: Tensor) -> Tensor:
    """`arange`, past an operator at which the compiler stops simplifying, which takes minutes."""
    places = torch.arange(count, device=like.device)
    return places >> 0 if is_fusing(like) else places


def mirror_index(places: Tensor, size: int) -> Tensor:
    """The pixel that each place shows, if a line is mirrored without repeating its ends."""
    period = at_least(2 * size - 2, 1)
    places = _wrapped(places.abs(), period)
    return torch.minimum(places, period - places)


def neighbour(places: Tensor, gap: int, size: int) -> Tensor:
    """The pixel `gap` further on in a mirrored line. A long line needs no division."""
    if size <= abs(gap):
        return mirror_index(places + gap, size)
    if gap > 0:  # The last abs tells the compiler that the index is not negative.
        return ((places - (size - 1 - gap)).abs() - (size - 1)).abs()
    return (places + gap).abs() if gap else places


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


def padded(x: Tensor, dim: int, width: int, value: float = 0) -> Tensor:
    """`x` between two constant borders along `dim`, -2 or -1."""
    if not is_fusing(x) or is_accelerator(x):
        return F.pad(x, (width, width) if dim == -1 else (0, 0, width, width), value=value)
    shape = list(x.shape)  # The compiler's own padding masks every load, which is slow on a CPU.
    shape[dim] = width
    return torch.cat([x.new_full(shape, value), x, x.new_full(shape, value)], dim)


def sliced(x: Tensor, dim: int, count: int, step: int = 1) -> Tensor:
    """The first `count` of every `step`-th row or column."""
    if has_dynamic_size(x):  # A slice would tie the graph to whether anything was cut off.
        return x.index_select(dim, torch.arange(count, device=x.device) * step)
    kept = slice(None, count * step, step)
    return x[..., kept] if dim == -1 else x[..., kept, :]


def at_rows(x: Tensor, places: Tensor, dim: int = -2) -> Tensor:
    """The rows, or with `dim` the columns, at these places, which may have any shape."""
    if is_fusing(x):
        return unchecked_index(x, [*[None] * (x.ndim + dim), places])
    picked = x.index_select(dim, places.flatten())
    return picked.reshape(*x.shape[:dim], *places.shape, *x.shape[x.ndim + dim + 1 :])
