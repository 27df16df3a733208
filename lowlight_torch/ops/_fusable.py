"""The pyramid steps in a form that `torch.compile` fuses with the arithmetic around them.

Rows are picked by index arithmetic, so the full-size image is never copied. Compiled, that is two
to four times as fast as the kernels in `pyramid.py`; eagerly, or in a backward pass, it is slower.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lowlight_torch.ops._border import extend, mirror
from lowlight_torch.ops._primitive import needs_gradient
from lowlight_torch.ops.pyramid import pyramid_down, pyramid_up


def finest_steps(*tensors: Tensor) -> tuple[Callable[[Tensor], Tensor], Callable[..., Tensor]]:
    """The quickest steps down and up for work on these tensors.

    Use them on the two finest levels only: nested deeper, they take minutes to compile.
    """
    compiling = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
    if compiling and not needs_gradient(*tensors) and min(tensors[0].shape[-2:]) > 2:
        return _down, _up
    return pyramid_down, pyramid_up


def _down(x: Tensor) -> Tensor:
    height, width = x.shape[-2:]
    rows, last = torch.arange(0, height, 2, device=x.device), height - 1
    above = (x.index_select(-2, (rows - tap).abs()) for tap in (2, 1))
    below = (x.index_select(-2, last - (last - tap - rows).abs()) for tap in (1, 2))
    x = extend(_weigh(*above, x[..., ::2, :], *below), -1, mirror(width, 2))
    return _weigh(*(x[..., tap : tap + width : 2] for tap in range(5)))


def _weigh(*taps: Tensor) -> Tensor:
    a, b, c, d, e = taps
    return (a + e + 4 * (b + d) + 6 * c) * (1 / 16)


def _up(x: Tensor, size: Sequence[int]) -> Tensor:
    height, width = x.shape[-2:]
    x = extend(x, -1, ([1], [width - 1]))
    a, b, c = (x.narrow(-1, tap, width) for tap in range(3))
    x = torch.stack([(a + c + 6 * b) * (1 / 8), (b + c) * (1 / 2)], -1).flatten(-2)[..., : size[1]]

    rows = torch.arange(size[0], device=x.device)
    odd, centre = (rows % 2).to(x.dtype).unsqueeze(-1), rows // 2
    neighbours = ((centre - 1).abs(), centre, (centre + 1).clamp_max(height - 1))
    a, b, c = (x.index_select(-2, index) for index in neighbours)
    return a * ((1 - odd) / 8) + b * ((3 - odd) / 4) + c * ((1 + 3 * odd) / 8)
