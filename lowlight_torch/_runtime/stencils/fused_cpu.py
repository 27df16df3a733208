"""The stencils of a stage that is compiled for a CPU.

The compiler's code is quick only on loads that are contiguous and unmasked. So rows are picked by
index, which costs nothing; columns get their border by concatenation; and columns are halved or
doubled once, on their own. No slice cuts off a remainder, which would compile again for odd sizes.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

import torch
from torch import Tensor

from lowlight_torch._runtime.autograd import linear
from lowlight_torch._runtime.pointwise import materialize
from lowlight_torch._runtime.stencils import cpu
from lowlight_torch._runtime.stencils.borders import at_rows, neighbour, padded, steps
from lowlight_torch._runtime.stencils.taps import Taps, weighted_lines


def pyramid_step(x: Tensor, size: Sequence[int], taps: Taps) -> Tensor:
    """One step's transpose reads the same pixels as the other step, by other weights."""

    def weighed(pixels: Sequence[Tensor], dim: int, at: Tensor) -> Tensor:
        return weighted_lines(pixels, dim, taps.table(at, sizes[dim], size[dim], x.dtype)[1])

    def binomial(pixels: Sequence[Tensor], dim: int, at: Tensor) -> Tensor:
        a, b, c, d, e = pixels
        return (
            weighed(pixels, dim, at) if taps.is_transposed else (a + e + 4 * (b + d) + 6 * c) / 16
        )

    sizes = x.shape[-2:]
    rows, columns = (steps(length, x) for length in size)
    if (taps.step == 2) != taps.is_transposed:
        # Filtering the borders on their own spares a copy.
        parts = x[..., 1:3].flip(-1), x, x[..., -3:-1].flip(-1)
        lines = [neighbour(2 * rows, gap, sizes[0]) for gap in range(-2, 3)]
        x = torch.cat([binomial([at_rows(part, i) for i in lines], -2, rows) for part in parts], -1)
        windows = x.as_strided((*x.shape[:-1], size[1], 5), (*x.stride()[:-1], 2, 1))
        return materialize(binomial(windows.unbind(-1), -1, columns))

    x = torch.cat([x[..., 1:2], x, x[..., -1:]], -1)
    a, b, c = (x.narrow(-1, tap, sizes[1]) for tap in range(3))
    pairs = [(a + c + 6 * b) / 8, (b + c) / 2]
    if taps.is_transposed:
        pairs = [weighed((a, b, c), -1, 2 * steps(sizes[1], x) + odd) for odd in (0, 1)]
    x, middle = torch.stack(pairs, -1).flatten(-2), rows >> 1
    places = (middle - 1).abs(), middle, (middle + 1).clamp_max(sizes[0] - 1)
    kept = torch.arange(size[1], device=x.device)
    return weighed([at_rows(x, line).index_select(-1, kept) for line in places], -2, rows)


def box_mean(x: Tensor, radius: int) -> Tensor:
    def window_sums(x: Tensor) -> Tensor:
        total, rows, last = x, steps(x.shape[-2], x), x.shape[-2] - 1
        for gap in (*range(-radius, 0), *range(1, radius + 1)):
            inside = (rows + gap).clamp_min(0).clamp_max(last)
            total = total + at_rows(x, inside) * (inside == rows + gap).to(x.dtype).unsqueeze(-1)
        return cpu.run_sums(padded(total, -1, radius), -1, 2 * radius + 1)

    if radius > 4:
        return cpu.box_mean(x, radius)
    return linear(x, window_sums, window_sums) * cpu.window_shares(x, radius)


def block_means(x: Tensor, side: int) -> Tensor:
    size = x.shape[-2:]

    def apply(x: Tensor) -> Tensor:
        for dim in (-2, -1):  # A view of the blocks would tie the graph to whether they fit.
            starts = side * torch.arange(size[dim] // side, device=x.device)
            x = materialize(reduce(add, [at_rows(x, starts + n, dim) for n in range(side)]))
        return x * side**-2

    return linear(x, apply, lambda grad: cpu.block_spread(grad, size, side))


def joined(*planes: Tensor) -> Tensor:
    """The compiler would lay a concatenation of single channels out channels last."""
    channel, result = steps(len(planes), planes[0])[:, None, None], planes[0]
    for index, plane in enumerate(planes[1:], 1):
        result = plane.where(channel == index, result)
    return result
