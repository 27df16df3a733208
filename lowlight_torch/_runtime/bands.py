"""Running a local computation on a large image one band of rows at a time.

On a CPU, the page faults of a fresh full-size temporary cost ten times the arithmetic that fills
it. A band's temporaries are recycled by the allocator and stay in cache, and they bound the memory.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lowlight_torch._runtime.memory import large_empty
from lowlight_torch._runtime.modes import has_values

Planes = Tensor | Sequence[Tensor]

# For work on up to this many planes an image. More get smaller bands.
_PLANES = 6
CPU_BAND_PIXELS = 240_000
# Accelerators recycle memory anyway, and want fewer, larger kernels.
DEVICE_BAND_PIXELS = 4_000_000
_LEAST_ROWS = 32


class Band(NamedTuple):
    """The rows from `start` to `stop` are read, and those from `top` to `bottom` are kept.

    Both ranges begin at even rows, so they have their like on the next pyramid level.
    """

    start: int
    stop: int
    top: int
    bottom: int


def cut(planes: Sequence[Planes], reach: int, copies: int, is_fused: bool) -> list[Band]:
    """The bands for work in which no result depends on rows more than `reach` away."""
    first = images_in(planes)[0]
    height, width = first.shape[-2:]
    reach += reach % 2
    most = max(_PLANES, copies * _count(planes[0]), *map(_count, planes))
    pixels = (CPU_BAND_PIXELS if first.is_cpu else DEVICE_BAND_PIXELS) * _PLANES // most
    pixels *= 2 if is_fused else 1  # It has fewer temporaries.
    count = max(height // max(pixels // max(width, 1), 8 * reach, _LEAST_ROWS), 1)
    edges = [height * index // count // 2 * 2 for index in range(count)]
    return [
        Band(max(top - reach, 0), min(bottom + reach, height), top, bottom)
        for top, bottom in zip(edges, [*edges[1:], height], strict=True)
    ]


def by_bands(function: Callable[..., Any], planes: Sequence[Planes], bands: list[Band]) -> Any:
    """`function(*planes)`."""
    if len(bands) == 1:
        return function(*map(stacked, planes))
    height = bands[-1].bottom
    wholes: list[Tensor] = []
    for start, stop, top, bottom in bands:
        result = function(*(_rows(x, height, start, stop) for x in planes))
        pieces = [result] if isinstance(result, Tensor) else result
        wholes = wholes or [large_empty(x, whole_shape(x, stop, height), x.dtype) for x in pieces]
        for whole, piece in zip(wholes, pieces, strict=True):
            inner = _rows(piece, stop - start, top - start, bottom - start)
            _rows(whole, height, top, bottom).copy_(inner)
    return wholes[0] if isinstance(result, Tensor) else tuple(wholes)


def whole_shape(piece: Tensor, rows: int, height: int) -> tuple[int, ...]:
    """That of a result, given the piece of it that came from so many rows."""
    *leading, own_rows, width = piece.shape
    return *leading, height if own_rows == rows else (height + 1) // 2, width


def images_in(planes: Sequence[Planes]) -> list[Tensor]:
    return [x for p in planes for x in ([p] if isinstance(p, Tensor) else p)]


def stacked(planes: Planes) -> Tensor:
    return planes if isinstance(planes, Tensor) else torch.stack(list(planes), -4)


def rejoined(planes: Planes) -> Planes:
    """The bracket that these images are the slices of, if there is one: it needs no stacking."""
    if isinstance(planes, Tensor) or not has_values(first := planes[0]):
        return planes
    are_slices = first.shape[:-3].numel() == 1 and all(
        x.is_contiguous()
        and x.untyped_storage().data_ptr() == first.untyped_storage().data_ptr()
        and x.storage_offset() == first.storage_offset() + index * x.numel()
        for index, x in enumerate(planes)
    )
    if not are_slices:
        return planes
    pixels = first.as_strided((len(planes) * first.numel(),), (1,))
    return pixels.view(*first.shape[:-3], len(planes), *first.shape[-3:])


def _count(x: Planes) -> int:
    """The planes of one image of the batch."""
    return math.prod(x.shape[1:-2]) if isinstance(x, Tensor) else len(x) * _count(x[0])


def _rows(x: Planes, height: int, start: int, stop: int) -> Tensor:
    """These rows of planes that are `height` high, or half as high, or broadcast."""
    if not isinstance(x, Tensor):
        return stacked([_rows(image, height, start, stop) for image in x])
    if x.shape[-2] == 1:
        return x
    if x.shape[-2] != height:
        start, stop = start // 2, (stop + 1) // 2
    return x[..., start:stop, :]
