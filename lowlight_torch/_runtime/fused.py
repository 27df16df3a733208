"""The stencils as the compiler fuses them with the arithmetic around them, at any size."""

from functools import reduce
from operator import add

import torch
from torch import Tensor

from lowlight_torch._runtime import sliced
from lowlight_torch._runtime.fused_access import (
    at_rows,
    columns_around,
    halved,
    opaque_steps,
    padded,
    rows_around,
    steps,
)
from lowlight_torch._runtime.fused_pyramid import down, up
from lowlight_torch._runtime.modes import needs_gradient
from lowlight_torch._runtime.pointwise import stored
from lowlight_torch._runtime.rules import linear, product

__all__ = [
    "block_means",
    "box_mean",
    "difference",
    "dilate",
    "doubled",
    "down",
    "heighten",
    "joined",
    "laplacian",
    "linked_sum",
    "outflow",
    "thinned",
    "up",
]


def _neighbours(x: Tensor) -> tuple[Tensor, ...]:
    """Each pixel, and the ones to its left, to its right, above and below."""
    left, centre, right = columns_around(x, 1)
    above, _, below = rows_around(centre, opaque_steps(x.shape[-2], x), 1)
    return centre, left, right, above, below


def laplacian(x: Tensor) -> Tensor:
    def apply(x: Tensor) -> Tensor:
        centre, left, right, above, below = _neighbours(x)
        return above + below + left + right - 4 * centre

    def transpose(grad: Tensor) -> Tensor:
        # With the border's pixels counted twice, mirroring is symmetric.
        rows, columns = (_twice_at_the_ends(size, grad) for size in grad.shape[-2:])
        counts = rows.unsqueeze(-1) * columns
        return apply(grad * counts) / counts

    return linear(x, apply, transpose)


def _twice_at_the_ends(size: int, like: Tensor) -> Tensor:
    places = opaque_steps(size, like)
    return stored(1 + ((places == 0) | (places == size - 1)).to(like.dtype))


def linked_sum(x: Tensor, total: Tensor, across: Tensor, down: Tensor, scale: float) -> Tensor:
    _, left, right, above, below = _neighbours(x)
    sideways = across[..., :-1] * left + across[..., 1:] * right
    return total + scale * (sideways + down[..., :-1, :] * above + down[..., 1:, :] * below)


def _row_sums(x: Tensor, radius: int) -> Tensor:
    """Over the rows within `radius`, with no padded copy."""
    total, rows, last = x, opaque_steps(x.shape[-2], x), x.shape[-2] - 1
    for gap in range(1, radius + 1):
        for places in (rows - gap, rows + gap):
            inside = places.clamp_min(0).clamp_max(last)
            total = total + at_rows(x, inside) * (inside == places).to(x.dtype).unsqueeze(-1)
    return total


def box_mean(x: Tensor, radius: int) -> Tensor:
    def window_sums(x: Tensor) -> Tensor:
        width = 2 * radius + 1
        if radius <= 4:
            return sliced.run_sums(padded(_row_sums(x, radius), -1, radius), -1, width)
        for dim in (-2, -1):
            x = sliced.run_sums(padded(x, dim, radius), dim, width, stored)
        return x

    rows, columns = (stored(shares) for shares in sliced.window_shares(x, radius))
    return linear(x, window_sums, window_sums) * (rows * columns)


def block_means(x: Tensor, side: int) -> Tensor:
    height, width = x.shape[-2:]
    rows, columns = height // side, width // side

    def apply(x: Tensor) -> Tensor:
        x = stored(reduce(add, [at_rows(x, side * steps(rows, x) + row) for row in range(side)]))
        blocks = x.as_strided((*x.shape[:-1], columns, side), (*x.stride()[:-1], side, 1))
        return reduce(add, blocks.unbind(-1)) * side**-2

    return linear(x, apply, lambda grad: sliced.block_spread(grad, (height, width), side))


def joined(*planes: Tensor) -> Tensor:
    """The compiler would lay a concatenation of single channels out channels last."""
    channel = opaque_steps(len(planes), planes[0])[:, None, None]
    result = planes[0]
    for index, plane in enumerate(planes[1:], 1):
        result = plane.where(channel == index, result)
    return result


def thinned(x: Tensor, step: int) -> Tensor:
    height = x.shape[-2]
    count = halved(height) if step == 2 else (height + step - 1) // step

    def transpose(grad: Tensor) -> Tensor:
        rows = opaque_steps(height, x)
        return at_rows(grad, rows // step) * (rows % step == 0).unsqueeze(-1)

    return linear(x, lambda x: at_rows(x, step * opaque_steps(count, x)), transpose)


def heighten(strips: Tensor, windows: Tensor, taps: int) -> Tensor:
    if needs_gradient(strips, windows):
        return product(windows, strips)
    count = windows.shape[-1]
    first = steps(count, windows).where(windows > 0, count).amin(-1).clamp_max(count - taps)
    weights = stored(windows.gather(-1, first[:, None] + steps(taps, windows)))
    terms = [at_rows(strips, first + tap) * weights[:, tap, None] for tap in range(taps)]
    return reduce(add, terms)


def doubled(x: Tensor) -> Tensor:
    x = torch.stack([x, x], -1).flatten(-2)
    return at_rows(x, steps(2 * x.shape[-2], x) >> 1)


def dilate(x: Tensor, radius: int) -> Tensor:
    lowest = torch.finfo(x.dtype).min / 4
    return sliced.disk_maxima(padded(padded(x, -1, radius, lowest), -2, radius, lowest), radius)


def _difference(x: Tensor, dim: int, gap: int) -> Tensor:
    length = x.shape[dim] - gap
    return x.narrow(dim, gap, length) - x.narrow(dim, 0, length)


def _outflow(flow: Tensor, dim: int, gap: int) -> Tensor:
    return -_difference(padded(flow, dim, gap), dim, gap)


def difference(x: Tensor, dim: int, gap: int) -> Tensor:
    return linear(x, lambda x: _difference(x, dim, gap), lambda grad: _outflow(grad, dim, gap))


def outflow(flow: Tensor, dim: int, gap: int) -> Tensor:
    return linear(flow, lambda x: _outflow(x, dim, gap), lambda grad: _difference(grad, dim, gap))
