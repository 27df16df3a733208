"""The stencils as the compiler fuses them with the arithmetic around them, at any size.

Its CPU code is quick only on loads that are contiguous and unmasked. So rows are picked by index,
which costs nothing; borders are concatenated, which makes the step before write straight into the
padded buffer; and columns are halved or doubled once, on their own. No slice has a step or cuts off
a remainder: the first takes minutes to compile, and the second compiles again for odd sizes.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lowlight_torch._runtime import sliced, sliced_pyramid
from lowlight_torch._runtime.borders import extended
from lowlight_torch._runtime.rules import linear

__all__ = [
    "block_means",
    "box_mean",
    "difference",
    "dilate",
    "doubled",
    "down",
    "laplacian",
    "linked_sum",
    "outflow",
    "up",
]


def _stored(x: Tensor) -> Tensor:
    """Have `x` computed once, and not again for each place that reads it."""
    from torch._inductor.inductor_prims import force_stride_order

    return force_stride_order(x, x.contiguous().stride())


def _padded(x: Tensor, dim: int, width: int, value: float = 0) -> Tensor:
    shape = list(x.shape)
    shape[dim] = width
    return torch.cat([x.new_full(shape, value), x, x.new_full(shape, value)], dim)


def _rows(x: Tensor, places: Tensor) -> Tensor:
    """The rows at these places, mirrored at the border."""
    last = x.shape[-2] - 1
    return x.index_select(-2, last - (last - places.abs()).abs())


def _steps(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, device=like.device)


def _binomial(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor) -> Tensor:
    return (a + e + 4 * (b + d) + 6 * c) * (1 / 16)


def down(x: Tensor) -> Tensor:
    height, width = x.shape[-2:]

    def apply(x: Tensor) -> Tensor:
        even = 2 * _steps((height + 1) // 2, x)
        x = _binomial(*(_rows(x, even + tap) for tap in range(-2, 3)))
        x = extended(x, -1, (2, 1), (-2, -3))
        x = _stored(_binomial(*(x.narrow(-1, tap, width) for tap in range(5))))
        return _stored(x.index_select(-1, 2 * _steps((width + 1) // 2, x)))

    return linear(x, apply, lambda grad: sliced_pyramid.down_transposed(grad, (height, width)))


def up(x: Tensor, size: Sequence[int]) -> Tensor:
    height, width = x.shape[-2:]

    def apply(x: Tensor) -> Tensor:
        x = extended(x, -1, (1,), (-1,))
        a, b, c = (x.narrow(-1, tap, width) for tap in range(3))
        x = torch.stack([(a + c + 6 * b) * (1 / 8), (b + c) * (1 / 2)], -1).flatten(-2)
        x = x.index_select(-1, _steps(size[1], x))

        rows = _steps(size[0], x)
        odd, centre = (rows % 2).to(x.dtype).unsqueeze(-1), rows // 2
        neighbours = ((centre - 1).abs(), centre, (centre + 1).clamp_max(height - 1))
        a, b, c = (x.index_select(-2, index) for index in neighbours)
        return a * ((1 - odd) / 8) + b * ((3 - odd) / 4) + c * ((1 + 3 * odd) / 8)

    return linear(x, apply, lambda grad: sliced_pyramid.up_transposed(grad, (height, width)))


def laplacian(x: Tensor) -> Tensor:
    height, width = x.shape[-2:]

    def apply(x: Tensor) -> Tensor:
        x = extended(x, -1, (1,), (-2,))
        left, centre, right = (x.narrow(-1, tap, width) for tap in range(3))
        above, below = (_rows(centre, _steps(height, x) + tap) for tap in (-1, 1))
        return above + below + left + right - 4 * centre

    return linear(x, apply, lambda grad: sliced.laplacian_transposed(grad, (height, width)))


def box_mean(x: Tensor, radius: int) -> Tensor:
    def window_sums(x: Tensor) -> Tensor:
        stored = _stored if radius > 4 else lambda runs: runs
        for dim in (-2, -1):
            x = sliced.run_sums(_padded(x, dim, radius), dim, 2 * radius + 1, stored)
        return x

    return linear(x, window_sums, window_sums) * sliced.window_shares(x, radius)


def block_means(x: Tensor, side: int) -> Tensor:
    for dim in (-2, -1):
        starts = side * _steps(x.shape[dim] // side, x)
        lines = [x.index_select(dim, starts + offset) for offset in range(side)]
        x = sum(lines[1:], lines[0]) / side
    return x


def doubled(x: Tensor) -> Tensor:
    x = torch.stack([x, x], -1).flatten(-2)
    return x.index_select(-2, _steps(2 * x.shape[-2], x) // 2)


def linked_sum(x: Tensor, total: Tensor, across: Tensor, down: Tensor, scale: float) -> Tensor:
    height, width = x.shape[-2:]
    x = _padded(x, -1, 1)
    left, centre, right = (x.narrow(-1, tap, width) for tap in range(3))
    above, below = (_rows(centre, _steps(height, x) + tap) for tap in (-1, 1))
    sideways = across[..., :-1] * left + across[..., 1:] * right
    return total + scale * (sideways + down[..., :-1, :] * above + down[..., 1:, :] * below)


def dilate(x: Tensor, radius: int) -> Tensor:
    lowest = torch.finfo(x.dtype).min / 4
    return sliced.disk_maxima(_padded(_padded(x, -1, radius, lowest), -2, radius, lowest), radius)


def _difference(x: Tensor, dim: int, gap: int) -> Tensor:
    length = x.shape[dim] - gap
    return x.narrow(dim, gap, length) - x.narrow(dim, 0, length)


def _outflow(flow: Tensor, dim: int, gap: int) -> Tensor:
    return -_difference(_padded(flow, dim, gap), dim, gap)


def difference(x: Tensor, dim: int, gap: int) -> Tensor:
    return linear(x, lambda x: _difference(x, dim, gap), lambda grad: _outflow(grad, dim, gap))


def outflow(flow: Tensor, dim: int, gap: int) -> Tensor:
    return linear(flow, lambda x: _outflow(x, dim, gap), lambda grad: _difference(grad, dim, gap))
