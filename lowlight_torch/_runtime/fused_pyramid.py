"""The pyramid's steps as the compiler fuses them, with their transposes.

The transpose of one step reads the same pixels as the other step, by weights that differ at the
border. In those, `i` is a fine place and `j` a coarse one.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import torch
from torch import Tensor

from lowlight_torch._runtime.fused_access import (
    at_rows,
    halved,
    opaque_steps,
    rows_around,
    steps,
    with_mirrored_columns,
)
from lowlight_torch._runtime.pointwise import stored
from lowlight_torch._runtime.rules import linear


def down(x: Tensor) -> Tensor:
    fine, coarse = x.shape[-2:], [halved(size) for size in x.shape[-2:]]

    def transposed(taps: Sequence[Tensor], dim: int, middle: Tensor, odd: Tensor | int) -> Tensor:
        i, j, last = 2 * middle + odd, _around(middle, 1), fine[dim] - 1
        near, far = _tap(i + 2 * j) * (i > 0), _tap(2 * last - i - 2 * j) * (i < last)
        return _weighed(taps, (_tap(i - 2 * j) + near + far) * (j >= 0) * (j < coarse[dim]), dim)

    return linear(
        x, lambda x: _shrunk(x, coarse, _binomial), lambda grad: _enlarged(grad, fine, transposed)
    )


def up(x: Tensor, fine: Sequence[int]) -> Tensor:
    coarse = x.shape[-2:]

    def transposed(taps: Sequence[Tensor], dim: int, j: Tensor) -> Tensor:
        i = _around(2 * j, 2)
        near, far = _tap(i + 2) * (j == 1), _tap(i - 2 * j - 2) * (j == coarse[dim] - 1)
        return 2 * _weighed(taps, (_tap(i - 2 * j) + near + far) * (i >= 0) * (i < fine[dim]), dim)

    return linear(
        x, lambda x: _enlarged(x, fine, _between), lambda grad: _shrunk(grad, coarse, transposed)
    )


def _shrunk(x: Tensor, coarse: Sequence[int], combine: Callable[..., Tensor]) -> Tensor:
    """Along each dimension, `combine(five fine pixels, the dimension, the coarse place)`."""
    rows, columns = (opaque_steps(size, x) for size in coarse)
    # Filtering the borders on their own spares a copy.
    parts = [rows_around(part, 2 * rows, 2) for part in with_mirrored_columns(x, 2)]
    x = torch.cat([combine(taps, -2, rows) for taps in parts], -1)
    windows = x.as_strided((*x.shape[:-1], coarse[1], 5), (*x.stride()[:-1], 2, 1))
    return stored(combine(windows.unbind(-1), -1, columns))


def _enlarged(x: Tensor, fine: Sequence[int], combine: Callable[..., Tensor]) -> Tensor:
    """Likewise, `combine(three coarse pixels, the dimension, their middle, 1 for odd pixels)`."""
    height, width = x.shape[-2:]
    x = torch.cat([x[..., 1:2], x, x[..., -1:]], -1)
    taps = [x.narrow(-1, tap, width) for tap in range(3)]
    x = torch.stack([combine(taps, -1, steps(width, x), odd) for odd in (0, 1)], -1).flatten(-2)

    rows = steps(fine[0], x)
    middle = rows >> 1
    places = (middle - 1).abs(), middle, (middle + 1).clamp_max(height - 1)
    taps = [at_rows(x, line).index_select(-1, steps(fine[1], x)) for line in places]
    return combine(taps, -2, middle, rows & 1)


def _binomial(taps: Sequence[Tensor], *_: object) -> Tensor:
    a, b, c, d, e = taps
    return (a + e + 4 * (b + d) + 6 * c) * (1 / 16)


def _between(taps: Sequence[Tensor], dim: int, middle: Tensor, odd: Tensor | int) -> Tensor:
    a, b, c = taps
    if isinstance(odd, int):
        return (b + c) * (1 / 2) if odd else (a + c + 6 * b) * (1 / 8)
    odd = _along(odd.to(a.dtype), dim)
    return a * ((1 - odd) / 8) + b * ((3 - odd) / 4) + c * ((1 + 3 * odd) / 8)


def _tap(distance: Tensor) -> Tensor:
    """The binomial filter's, in sixteenths."""
    distance = distance.abs()
    return 6 * (distance == 0) + 4 * (distance == 1) + 1 * (distance == 2)


def _weighed(taps: Sequence[Tensor], sixteenths: Tensor, dim: int) -> Tensor:
    weights = _along(stored(sixteenths.to(taps[0].dtype) / 16), dim)
    return reduce(add, map(torch.mul, taps, weights.unbind()))


def _around(places: Tensor, reach: int) -> Tensor:
    return places + (opaque_steps(2 * reach + 1, places) - reach).unsqueeze(-1)


def _along(line: Tensor, dim: int) -> Tensor:
    return line if dim == -1 else line.unsqueeze(-1)
