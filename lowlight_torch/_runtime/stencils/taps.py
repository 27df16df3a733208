"""Weighted sums of whole rows or columns, which separable filters and matrix products are.

On a CPU, `embedding_bag` adds up weighted rows in one vectorised pass. Elsewhere rows are picked
by index, which the compiler fuses with the arithmetic around it.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import modes
from lowlight_torch._runtime.autograd import linear, product
from lowlight_torch._runtime.stencils.planes import on_planes

# A filter from a line of `source` pixels to one of `target`, border included. Called with the
# target's places, both lengths and a type, it gives each tap's pixels and their weights.
Taps = Callable[[Tensor, int, int, torch.dtype], tuple[Tensor, Tensor]]
# CUDA's resizing holds its taps in shared memory, which overflows when float32 shrinks 47 times or
# float64 24 times. It also leaves the rows past this unwritten.
_MOST_SHRINKING_BYTES, _MOST_ROWS = 128, 8 * 65_535


def by_taps(x: Tensor, size: Sequence[int], taps: Taps, apply: Any = None) -> Tensor:
    """`x` filtered to that size. `apply` may do the same more quickly."""
    apply = apply or partial(_filtered, taps, size, False)
    return linear(x, apply, partial(_filtered, taps, x.shape[-2:], True))


def _filtered(taps: Taps, size: Sequence[int], is_transposed: bool, x: Tensor) -> Tensor:
    if _suits_bags(x):
        return _bagged(x, size, partial(_bags_of_taps, taps, is_transposed))
    for dim, old, new in zip((-2, -1), x.shape[-2:], size, strict=True):
        lengths = (int(old), int(new)) if modes.is_exporting(x) else (old, new)
        source, target = lengths[::-1] if is_transposed else lengths
        places, weights = taps(torch.arange(target, device=x.device), source, target, x.dtype)
        weights, shape = weights if dim == -1 else weights[..., None], list(x.shape)
        if is_transposed:
            shape[dim], terms = new, (x.unsqueeze(dim - 1) * weights).flatten(dim - 1, dim)
            x = x.new_zeros(shape).index_add(dim, places.flatten(), terms)
        else:
            shape[x.ndim + dim : x.ndim + dim + 1] = places.shape
            x = (x.index_select(dim, places.flatten()).reshape(shape) * weights).sum(dim - 1)
    return x


def interpolate(x: Tensor, size: Sequence[int], taps: Taps) -> Tensor:
    """PyTorch's antialiased bicubic resizing where it serves, and else the same by its `taps`.

    Its backward pass raises in CUDA's deterministic mode. Only the newer ONNX exporter knows it.
    """
    most = _MOST_SHRINKING_BYTES // x.element_size()
    fits = (old <= new * most for old, new in zip(x.shape[-2:], size, strict=True))
    is_exported = modes.is_exporting(x)
    serves = modes.has_dynamic_size(x) or (not is_exported and size[0] <= _MOST_ROWS and all(fits))
    resize = partial(F.interpolate, size=size, mode="bicubic", antialias=True)
    return by_taps(x, size, taps, partial(on_planes, function=resize) if serves else None)


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` in full precision, even where the caller allows TF32 for matrix products.

    `right` has the result's leading dimensions.
    """
    return product(left, right, _exact_product)


def _exact_product(left: Tensor, right: Tensor) -> Tensor:
    if modes.is_fusing(right):
        return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)
    if modes.is_exporting(right) or right.is_mps or right.dtype == torch.float64:
        return left @ right
    if not _suits_bags(right):
        left = left.expand(*right.shape[:-2], -1, -1)
        a, b = _in_tf32(left), _in_tf32(right)
        return (_in_tf32(left - a) @ b).add_(a @ _in_tf32(right - b)).add_(a @ b)
    (rows, height), weights = left.shape[-2:], left.flatten(-2)
    places = torch.arange(rows * height, device=left.device)
    bags = _bags(places % height, places[::height], weights, right.shape[:-1])
    return _sums(right.contiguous().flatten(0, -2), *bags).view(*right.shape[:-2], rows, -1)


def _in_tf32(x: Tensor) -> Tensor:
    """Rounded to the 11 bits that TF32 holds exactly, by Veltkamp's splitting."""
    scaled = x * (2**13 + 1)
    return scaled - (scaled - x)


def _suits_bags(x: Tensor) -> bool:
    return not modes.is_accelerator(x) and not modes.is_traced(x) and x.numel() > 0


def _bagged(x: Tensor, size: Sequence[int], bags: Callable[..., list[Tensor]]) -> Tensor:
    """The planes lie one above the other, in a table of rows."""
    *leading, height, width = x.shape
    planes, table = math.prod(leading), x.contiguous().view(-1, width)
    rows, columns = bags(planes, height, size[0], x.dtype), bags(planes, width, size[1], x.dtype)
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
def _bags_of_taps(
    taps: Taps, is_transposed: bool, planes: int, old: int, new: int, dtype: torch.dtype
) -> list[Tensor]:
    source, target = (new, old) if is_transposed else (old, new)
    each = torch.arange(target, device="cpu")
    places, weights = taps(each, source, target, dtype)
    bags, members = (each.expand_as(places), places)[:: -1 if is_transposed else 1]
    bags, order = bags.flatten().sort(stable=True)
    starts = torch.searchsorted(bags, torch.arange(new, device="cpu"))
    return _bags(members.flatten()[order], starts, weights.flatten()[order], (planes, old))


def _bags(places: Tensor, starts: Tensor, weights: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """The same bags for each plane. `shape` is that of the planes, less their width."""
    *leading, height = shape
    plane = torch.arange(math.prod(leading), device=places.device).view(*leading, 1)
    bags = places + plane * height, starts + plane * places.shape[-1], weights.expand(*leading, -1)
    return [part.flatten() for part in bags]


def _sums(table: Tensor, places: Tensor, starts: Tensor, weights: Tensor) -> Tensor:
    return torch.embedding_bag(table, places, starts, per_sample_weights=weights)[0]
