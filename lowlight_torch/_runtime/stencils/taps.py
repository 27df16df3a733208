"""Weighted sums of whole rows or columns, which separable filters and matrix products are.

On a CPU, `embedding_bag` adds up weighted rows in one vectorised pass. Elsewhere rows are picked
by index, which the compiler fuses with the arithmetic around it.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime.autograd import Kernel, linear, product
from lowlight_torch._runtime.modes import (
    has_dynamic_size,
    is_accelerator,
    is_exporting,
    is_fusing,
    is_traced,
)
from lowlight_torch._runtime.pointwise import materialize
from lowlight_torch._runtime.stencils.borders import at_rows, on_planes, steps

# For each tap, the pixels that are read and their weights. Many taps come as two stacked tensors.
Table = tuple[Any, Any]
# CUDA's resizing kernel holds its taps in shared memory, which overflows from about 47.
_MOST_SHRINKING = 32
_FEW_TAPS = 5


class Taps(NamedTuple):
    """A filter from a line of `source` pixels to one of `target`, border included.

    `read(places, source, target, dtype)` gives the table of places in the target, and
    `readers(places, source, target)` the target's places that may read those in the source.
    """

    read: Callable[..., Table]
    readers: Callable[..., Tensor]
    step: float | None = None  # 2 for the binomial filter that halves, and 1/2 for its counterpart
    is_transposed: bool = False

    def table(self, places: Tensor, source: int, target: int, dtype: torch.dtype) -> Table:
        if not self.is_transposed:
            return self.read(places, source, target, dtype)
        readers = self.readers(places, target, source)
        inside = readers.clamp_min(0).clamp_max(source - 1)
        read, weights = self.read(inside, target, source, dtype)
        if isinstance(read, Tensor):
            total = (weights * (read == places)).sum(0)
        else:
            total = weighted_lines([(x == places).to(dtype) for x in read], -1, weights)
        return inside, materialize(total * (readers == inside))


def by_taps(kernel: Kernel, x: Tensor, size: Sequence[int], taps: Taps) -> Tensor:
    """`kernel(x, size, taps)`, whose gradient is the same kernel with the transposed taps."""
    transpose = partial(kernel, size=x.shape[-2:], taps=taps._replace(is_transposed=True))
    return linear(x, partial(kernel, size=size, taps=taps), transpose)


def on_both_axes(x: Tensor, size: Sequence[int], taps: Taps) -> Tensor:
    if _suits_bags(x):
        return _bagged(x, size, taps)
    sizes = zip(x.shape[-2:], size, strict=True)
    lines = [(int(old), int(new)) if is_exporting(x) else (old, new) for old, new in sizes]
    rows, columns = (taps.table(steps(new, x), old, new, x.dtype) for old, new in lines)
    x = materialize(x)
    if is_fusing(x) and len(rows[0]) <= _FEW_TAPS:  # Terms of the result's size make one loop.
        return weighted_lines([_along(at_rows(x, i), -1, *columns) for i in rows[0]], -2, rows[1])
    return _along(_along(x, -2, *rows), -1, *columns)


def _along(x: Tensor, dim: int, places: Any, weights: Any) -> Tensor:
    if len(places) <= _FEW_TAPS:
        return weighted_lines([at_rows(x, i, dim) for i in places], dim, weights)
    return (at_rows(x, places, dim) * (weights if dim == -1 else weights[..., None])).sum(dim - 1)


def weighted_lines(planes: Sequence[Tensor], dim: int, weights: Iterable[Any]) -> Tensor:
    """The sum of the planes, each times a number, or times one for each place along `dim`."""
    weights = [w[:, None] if dim == -2 and isinstance(w, Tensor) else w for w in weights]
    return reduce(torch.add, map(torch.mul, planes, weights))


def interpolate(x: Tensor, size: Sequence[int], taps: Taps) -> Tensor:
    """PyTorch's antialiased bicubic resizing where it serves, and else the same by its `taps`.

    Its backward pass is not deterministic on CUDA, and only the newer ONNX exporter knows it.
    """

    def kernel(x: Tensor, size: Sequence[int], taps: Taps) -> Tensor:
        fits = (old <= new * _MOST_SHRINKING for old, new in zip(x.shape[-2:], size, strict=True))
        if has_dynamic_size(x) or (not is_exporting(x) and not taps.is_transposed and all(fits)):
            return on_planes(x, partial(F.interpolate, size=size, mode="bicubic", antialias=True))
        return on_both_axes(x, size, taps)

    return by_taps(kernel, x, size, taps)


def exact_product(left: Tensor, right: Tensor, nonzero: int | None = None) -> Tensor:
    """`left @ right` in full precision, even where the caller allows TF32 for matrix products.

    `right` has the result's leading dimensions. A matrix of `left` may be known to have at most
    so many `nonzero` entries, all positive.
    """
    return product(left, right, partial(_exact_product, nonzero=nonzero))


def _exact_product(left: Tensor, right: Tensor, nonzero: int | None) -> Tensor:
    if is_exporting(right) or right.is_mps:
        return left @ right
    if is_fusing(right):
        return (materialize(left).unsqueeze(-1) * materialize(right).unsqueeze(-3)).sum(-2)
    if not _suits_bags(right):
        return (left.expand(*right.shape[:-2], -1, -1).double() @ right.double()).to(right.dtype)
    (rows, height), weights = left.shape[-2:], left.flatten(-2)
    places, starts = steps(rows * height, left), steps(rows, left) * height
    if nonzero is not None and nonzero < len(places):
        places = weights.topk(nonzero, sorted=False).indices.sort().values
        starts = torch.searchsorted(places, starts.repeat(*places.shape[:-1], 1))
        weights = weights.gather(-1, places)
    bags = _bags(places % height, starts, weights, right.shape[:-1])
    return _sums(right.contiguous().flatten(0, -2), *bags).view(*right.shape[:-2], rows, -1)


def _suits_bags(x: Tensor) -> bool:
    return not is_accelerator(x) and not is_traced(x) and x.numel() > 0


def _bagged(x: Tensor, size: Sequence[int], taps: Taps) -> Tensor:
    """The planes lie one above the other, in a table of rows."""
    *leading, height, width = x.shape
    planes, table = math.prod(leading), x.contiguous().view(-1, width)
    rows = _bags_of_taps(taps, planes, height, size[0], x.dtype)
    columns = _bags_of_taps(taps, planes, width, size[1], x.dtype)
    if type(rows[0]) is not Tensor or type(columns[0]) is not Tensor:  # A tracer's mode made them.
        _bags_of_taps.cache_clear()
    if size[0] < height:  # Columns need two transposes, so they take the shorter planes.
        table = _turned(_sums(_turned(_sums(table, *rows), planes), *columns), planes)
    else:
        table = _sums(_turned(_sums(_turned(table, planes), *columns), planes), *rows)
    return table.view(*leading, *size)


def _turned(table: Tensor, planes: int) -> Tensor:
    """Each plane transposed. Shuffling channels that lie last does that four times as fast."""
    height, area = table.shape[0] // planes, table.numel() // planes
    pixels = table.as_strided((planes, area, 1, 1), (area, 1, area, area))
    return torch.channel_shuffle(pixels, height).view(-1, height)


@lru_cache(maxsize=256)
def _bags_of_taps(taps: Taps, planes: int, old: int, new: int, dtype: torch.dtype) -> list[Tensor]:
    each, shape = torch.arange(new, device="cpu"), (planes, old)
    places, weights = taps.table(each, old, new, dtype)
    weights = torch.stack([each.new_zeros(new, dtype=dtype) + w for w in weights], -1)
    return _bags(torch.stack([*places], -1).flatten(), each * len(places), weights.flatten(), shape)


def _bags(places: Tensor, starts: Tensor, weights: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """The same bags for each plane. `shape` is that of the planes, less their width."""
    *leading, height = shape
    plane = steps(math.prod(leading), places).view(*leading, 1)
    bags = places + plane * height, starts + plane * places.shape[-1], weights.expand(*leading, -1)
    return [part.flatten() for part in bags]


def _sums(table: Tensor, places: Tensor, starts: Tensor, weights: Tensor) -> Tensor:
    return torch.embedding_bag(table, places, starts, per_sample_weights=weights)[0]
