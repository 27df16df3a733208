"""Borders that work at any size, and whose backward pass is deterministic on CUDA."""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime.rules import linear
from lowlight_torch._runtime.sizes import at_least, is_open


def on_planes(x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a function of `(N, 1, H, W)` to `(..., H, W)`."""
    planes = function(x.reshape(math.prod(x.shape[:-2]), 1, *x.shape[-2:]))
    return planes.squeeze(1).reshape(*x.shape[:-2], *planes.shape[-2:])


def mirror_index(places: Tensor, size: int) -> Tensor:
    """The pixel that each place shows, if a line is mirrored without repeating its ends."""
    period = at_least(2 * size - 2, 1)
    places = _wrapped(places.abs(), period)
    return torch.minimum(places, period - places)


def _wrapped(places: Tensor, period: int) -> Tensor:
    """`places % period`, which the ONNX exporter cannot convert if the period is an open size."""
    return places - places // period * period


def mirrored(x: Tensor, width: int) -> Tensor:
    """`(..., H, W)` inside a mirrored border."""
    if is_open(x) or min(x.shape[-2:]) <= width:  # Too small for reflection padding, or may be.
        for dim in (-2, -1):
            places = torch.arange(x.shape[dim] + 2 * width, device=x.device) - width
            x = x.index_select(dim, mirror_index(places, x.shape[dim]))
        return x
    return linear(
        x,
        lambda x: on_planes(x, lambda planes: F.pad(planes, (width,) * 4, "reflect")),
        lambda x: unmirror_(x.clone(), width),
    )


def unmirror_(x: Tensor, width: int) -> Tensor:
    """The transpose of `mirrored`: add the border onto the pixels that it shows."""
    for dim in (-2, -1):
        size = x.shape[dim] - 2 * width
        period, inner = max(2 * size - 2, 1), x.narrow(dim, width, size)
        for place in (*range(-width, 0), *range(size, size + width)):
            source = min(place % period, -place % period)
            inner.select(dim, source).add_(x.select(dim, place + width))
        x = inner
    return x


def extended(x: Tensor, dim: int, before: Sequence[int], after: Sequence[int]) -> Tensor:
    """`x` between copies of the pixels with these indices. Negative ones count from the end.

    A line of one pixel gives that pixel for any index.
    """
    size = x.shape[dim]

    def line(index: int) -> Tensor:
        if not is_open(x):
            return x.narrow(dim, index + size if -size <= index < 0 else index % size, 1)
        return x.index_select(dim, _wrapped(torch.full((1,), index, device=x.device) + size, size))

    lines = [line(index) for index in (*before, *after)]
    return torch.cat([*lines[: len(before)], x, *lines[len(before) :]], dim)


def stepped_rows(x: Tensor, step: int) -> Tensor:
    """`x[..., ::step, :]`."""
    if not is_open(x):
        return x[..., ::step, :]
    # A slice would tie the graph to whether the step divides the height.
    count = (x.shape[-2] + step - 1) // step
    return x.index_select(-2, torch.arange(count, device=x.device) * step)


def cropped(x: Tensor, size: Sequence[int]) -> Tensor:
    """The top left corner of `(..., H, W)`."""
    if not is_open(x):
        return x[..., : size[0], : size[1]]
    # A slice would tie the graph to whether anything was cut off.
    for dim in (-2, -1):
        x = x.index_select(dim, torch.arange(size[dim], device=x.device))
    return x
