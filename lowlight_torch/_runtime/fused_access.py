"""Reaching neighbouring pixels in ways that the compiler turns into quick code.

Its CPU code is quick only on loads that are contiguous and unmasked. So rows are picked by
index, which costs nothing; columns get their border by concatenation; and columns are halved or
doubled once, on their own. Index arithmetic on sizes is kept from it, since simplifying that takes
it minutes. No slice cuts off a remainder, which would compile again for odd sizes.
"""

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import STAGE


def halved(size: int) -> int:
    """Half of a size, rounded up: a symbol of its own, if the stage was given one."""
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    known = (half for whole, half in STAGE.halves if statically_known_true(whole == size))
    return next(known, (size + 1) // 2)


def steps(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, device=like.device)


def opaque_steps(count: int, like: Tensor) -> Tensor:
    """`steps`, past an operator at which the compiler stops simplifying."""
    return steps(count, like) >> 0


def at_rows(x: Tensor, places: Tensor) -> Tensor:
    return torch.ops.aten._unsafe_index(x, [*[None] * (x.ndim - 2), places])


def rows_around(x: Tensor, centres: Tensor, reach: int) -> list[Tensor]:
    """The rows from `reach` above these to `reach` below, mirrored at the border."""
    last = x.shape[-2] - 1
    above = [(centres - gap).abs() for gap in range(reach, 0, -1)]
    below = [last - (last - gap - centres).abs() for gap in range(1, reach + 1)]
    return [at_rows(x, places) for places in (*above, centres, *below)]


def columns_around(x: Tensor, reach: int) -> list[Tensor]:
    """Likewise for every column."""
    wide = torch.cat(with_mirrored_columns(x, reach), -1)
    return [wide.narrow(-1, tap, x.shape[-1]) for tap in range(2 * reach + 1)]


def with_mirrored_columns(x: Tensor, reach: int) -> list[Tensor]:
    return [x[..., 1 : reach + 1].flip(-1), x, x[..., -reach - 1 : -1].flip(-1)]


def padded(x: Tensor, dim: int, width: int, value: float = 0) -> Tensor:
    shape = list(x.shape)
    shape[dim] = width
    return torch.cat([x.new_full(shape, value), x, x.new_full(shape, value)], dim)
