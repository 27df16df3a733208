"""The stencils as the compiler fuses them with the arithmetic around them, at any size.

Its CPU code is quick only on loads that are contiguous and unmasked. So rows are picked by
index, which costs nothing; columns get their border by concatenation; and columns are halved or
doubled once, on their own. Index arithmetic on sizes is kept from it, since simplifying that takes
it minutes. No slice cuts off a remainder, which would compile again for odd sizes.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

import torch
from torch import Tensor

from lowlight_torch._runtime import sliced, sliced_pyramid
from lowlight_torch._runtime.modes import STAGE
from lowlight_torch._runtime.pointwise import stored
from lowlight_torch._runtime.rules import linear

__all__ = [
    "block_means",
    "box_mean",
    "difference",
    "dilate",
    "doubled",
    "down",
    "joined",
    "laplacian",
    "linked_sum",
    "outflow",
    "up",
]


def _halved(size: int) -> int:
    """Half of a size, rounded up: a symbol of its own, if the stage was given one."""
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    known = (half for whole, half in STAGE.halves if statically_known_true(whole == size))
    return next(known, (size + 1) // 2)


def _steps(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, device=like.device)


def _opaque_steps(count: int, like: Tensor) -> Tensor:
    """`_steps`, past an operator at which the compiler stops simplifying."""
    return _steps(count, like) >> 0


def _rows(x: Tensor, places: Tensor) -> Tensor:
    return torch.ops.aten._unsafe_index(x, [*[None] * (x.ndim - 2), places])


def _rows_around(x: Tensor, centres: Tensor, reach: int) -> list[Tensor]:
    """The rows from `reach` above these to `reach` below, mirrored at the border."""
    last = x.shape[-2] - 1
    above = [(centres - gap).abs() for gap in range(reach, 0, -1)]
    below = [last - (last - gap - centres).abs() for gap in range(1, reach + 1)]
    return [_rows(x, places) for places in (*above, centres, *below)]


def _columns_around(x: Tensor, reach: int) -> list[Tensor]:
    """Likewise for every column."""
    padded = _mirrored_columns(x, reach)
    return [padded.narrow(-1, tap, x.shape[-1]) for tap in range(2 * reach + 1)]


def _mirrored_columns(x: Tensor, reach: int) -> Tensor:
    before, after = x[..., 1 : reach + 1].flip(-1), x[..., -reach - 1 : -1].flip(-1)
    return torch.cat([before, x, after], -1)


def _padded(x: Tensor, dim: int, width: int, value: float = 0) -> Tensor:
    shape = list(x.shape)
    shape[dim] = width
    return torch.cat([x.new_full(shape, value), x, x.new_full(shape, value)], dim)


def _binomial(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor) -> Tensor:
    return (a + e + 4 * (b + d) + 6 * c) * (1 / 16)


def down(x: Tensor) -> Tensor:
    height, width = x.shape[-2:]

    def apply(x: Tensor) -> Tensor:
        x = _binomial(*_rows_around(x, 2 * _opaque_steps(_halved(height), x), 2))
        x = _mirrored_columns(x, 2)
        windows = x.as_strided((*x.shape[:-1], _halved(width), 5), (*x.stride()[:-1], 2, 1))
        return stored(_binomial(*windows.unbind(-1)))

    return linear(x, apply, lambda grad: sliced_pyramid.down_transposed(grad, (height, width)))


def up(x: Tensor, size: Sequence[int]) -> Tensor:
    height, width = x.shape[-2:]

    def apply(x: Tensor) -> Tensor:
        x = torch.cat([x[..., 1:2], x, x[..., -1:]], -1)
        a, b, c = (x.narrow(-1, tap, width) for tap in range(3))
        x = torch.stack([(a + c + 6 * b) * (1 / 8), (b + c) * (1 / 2)], -1).flatten(-2)

        rows = _steps(size[0], x)
        middle, odd = rows >> 1, (rows & 1).to(x.dtype).unsqueeze(-1)
        places = (middle - 1).abs(), middle, (middle + 1).clamp_max(height - 1)
        a, b, c = (_rows(x, line).index_select(-1, _steps(size[1], x)) for line in places)
        return a * ((1 - odd) / 8) + b * ((3 - odd) / 4) + c * ((1 + 3 * odd) / 8)

    return linear(x, apply, lambda grad: sliced_pyramid.up_transposed(grad, (height, width)))


def _neighbours(x: Tensor) -> tuple[Tensor, ...]:
    """Each pixel, and the ones to its left, to its right, above and below."""
    left, centre, right = _columns_around(x, 1)
    above, _, below = _rows_around(centre, _opaque_steps(x.shape[-2], x), 1)
    return centre, left, right, above, below


def laplacian(x: Tensor) -> Tensor:
    def apply(x: Tensor) -> Tensor:
        centre, left, right, above, below = _neighbours(x)
        return above + below + left + right - 4 * centre

    return linear(x, apply, lambda grad: sliced.laplacian_transposed(grad, grad.shape[-2:]))


def linked_sum(x: Tensor, total: Tensor, across: Tensor, down: Tensor, scale: float) -> Tensor:
    _, left, right, above, below = _neighbours(x)
    sideways = across[..., :-1] * left + across[..., 1:] * right
    return total + scale * (sideways + down[..., :-1, :] * above + down[..., 1:, :] * below)


def box_mean(x: Tensor, radius: int) -> Tensor:
    def window_sums(x: Tensor) -> Tensor:
        keep = stored if radius > 4 else lambda runs: runs
        for dim in (-2, -1):
            x = sliced.run_sums(_padded(x, dim, radius), dim, 2 * radius + 1, keep)
        return x

    rows, columns = (stored(shares) for shares in sliced.window_shares(x, radius))
    return linear(x, window_sums, window_sums) * (rows * columns)


def block_means(x: Tensor, side: int) -> Tensor:
    height, width = x.shape[-2:]
    rows, columns = height // side, width // side

    def apply(x: Tensor) -> Tensor:
        x = stored(reduce(add, [_rows(x, side * _steps(rows, x) + row) for row in range(side)]))
        blocks = x.as_strided((*x.shape[:-1], columns, side), (*x.stride()[:-1], side, 1))
        return reduce(add, blocks.unbind(-1)) * side**-2

    return linear(x, apply, lambda grad: sliced.block_spread(grad, (height, width), side))


def joined(*planes: Tensor) -> Tensor:
    """The compiler would lay a concatenation of single channels out channels last."""
    channel = _opaque_steps(len(planes), planes[0])[:, None, None]
    result = planes[0]
    for index, plane in enumerate(planes[1:], 1):
        result = plane.where(channel == index, result)
    return result


def doubled(x: Tensor) -> Tensor:
    x = torch.stack([x, x], -1).flatten(-2)
    return _rows(x, _steps(2 * x.shape[-2], x) >> 1)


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
