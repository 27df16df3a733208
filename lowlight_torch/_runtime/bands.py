"""Running a local computation on a large image one band of rows at a time.

On a CPU, the page faults of a fresh full-size temporary cost ten times the arithmetic that fills
it. A band's temporaries are recycled by the allocator and stay in cache, and they bound the memory.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch import Tensor

from lowlight_torch._runtime.modes import has_values, is_accelerator
from lowlight_torch._runtime.torch_internals import under_func_transform

# The rows from `start` to `stop` are read, and those from `top` to `bottom` are kept. Both ranges
# begin at even rows, so they have their like on the next pyramid level.
Band = tuple[int, int, int, int]

# For work on up to this many planes an image. More get smaller bands, down to these rows or halos.
_PLANES, _LEAST_ROWS, LEAST_HALOS = 6, 32, 16
# Accelerators recycle memory anyway, and want few launches, so only a vast photo is cut there.
CPU_BAND_PIXELS, DEVICE_BAND_PIXELS = 240_000, 32_000_000


def cut(planes: Sequence[Tensor], halo: int, settings: Iterable[Any]) -> list[Band]:
    """The bands for work in which no result depends on rows more than `halo` away."""
    (height, width), halo = planes[0].shape[-2:], halo + halo % 2
    # The memory that the allocator keeps follows the image's size, so a small one gets half bands.
    pixels = CPU_BAND_PIXELS // (2 if height * width < 4 * CPU_BAND_PIXELS else 1)
    pixels = DEVICE_BAND_PIXELS if is_accelerator(planes[0]) else pixels
    # A setting with a value for each exposure makes that many colour images.
    made = [3 * x.shape[-4] for x in settings if getattr(x, "ndim", 0) > 4]
    pixels = pixels * _PLANES // max(_PLANES, *made, *(math.prod(x.shape[1:-2]) for x in planes))
    count = max(height // max(pixels // max(width, 1), LEAST_HALOS * halo, _LEAST_ROWS), 1)
    edges = [height * index // count // 2 * 2 for index in range(count)]
    pairs = zip(edges, [*edges[1:], height], strict=True)
    return [(max(top - halo, 0), min(bottom + halo, height), top, bottom) for top, bottom in pairs]


def batch_parts(arguments: Sequence[Any]) -> list[Sequence[Any]]:
    """The arguments for a few images at a time, which on a CPU stay in cache likewise."""
    images = [x for x in arguments if isinstance(x, Tensor) and x.ndim > 3][-1]
    if is_accelerator(images) or not has_values(images) or under_func_transform():
        return [arguments]
    count = math.ceil(len(images) / max(2 * CPU_BAND_PIXELS // math.prod(images.shape[-2:]), 1))
    if count == 1:
        return [arguments]
    parts = [x.tensor_split(count) if getattr(x, "ndim", 0) else [x] * count for x in arguments]
    return list(zip(*parts, strict=True))


def by_bands(function: Callable[..., Any], planes: Sequence[Tensor], bands: list[Band]) -> Any:
    """`function(*planes)`."""
    height, wholes = planes[0].shape[-2], list[Tensor]()
    for start, stop, top, bottom in bands:
        result = function(*(rows_of(x, height, start, stop) for x in planes))
        pieces = [result] if isinstance(result, Tensor) else result
        wholes = wholes or [whole_for(x, stop, height) for x in pieces]
        for whole, piece in zip(wholes, pieces, strict=True):
            inner = rows_of(piece, stop - start, top - start, bottom - start)
            rows_of(whole, height, top, bottom).copy_(inner)
    return wholes[0] if isinstance(result, Tensor) else tuple(wholes)


def rows_of(x: Tensor, height: int, start: int, stop: int) -> Tensor:
    """These rows of planes that are `height` high, or half as high, or broadcast."""
    if x.shape[-2] != height:
        start, stop = (0, 1) if x.shape[-2] == 1 else (start // 2, (stop + 1) // 2)
    return x[..., start:stop, :]


def whole_for(piece: Tensor, rows: int, height: int) -> Tensor:
    """An empty result, given the piece of it that came from so many rows."""
    *leading, own_rows, width = piece.shape
    return piece.new_empty(*leading, height if own_rows == rows else (height + 1) // 2, width)
