"""Running a local computation on a large image one strip of rows at a time.

On a CPU, the page faults of a fresh full-size temporary cost ten times the arithmetic that fills
it. A strip's temporaries are recycled by the allocator and stay in cache, and bound the memory.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, wraps
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import has_values, is_accelerator, is_traced, needs_gradient
from lowlight_torch._runtime.torch_internals import under_func_transform

# The rows from `start` to `stop` are read, and those from `top` to `bottom` are kept. Both ranges
# begin at even rows, so they have their like on the next pyramid level.
Strip = tuple[int, int, int, int]

# For work on up to this many planes an image. More get smaller strips, down to these rows or halos.
_PLANES, _LEAST_ROWS, LEAST_HALOS = 6, 32, 16
# Accelerators recycle memory anyway, and want few launches, so only a vast photo is cut there.
CPU_STRIP_PIXELS, DEVICE_STRIP_PIXELS = 240_000, 32_000_000


def stage(
    halo: int | Callable[..., int] = 0, *, averaged: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Mark a function whose results depend only on the rows within `halo`, so it can run in strips.

    The halo may be a function of the keywords. An `averaged` stage gives the mean of each plane of
    its results, which so are never held whole.

    Arguments by position are planes, and are cut into strips. The first sets the height. The others
    and the results have that height or, given a halo, half of it, as the next pyramid level has.
    Keywords arrive whole, so with a map among them nothing is cut.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def run(*planes: Tensor, **settings: Any) -> Any:
            strips = strips_for(planes, halo(**settings) if callable(halo) else halo, settings)
            work = partial(function, **settings)
            if not averaged:
                return _by_strips(work, planes, strips) if strips else work(*planes)
            if not strips:
                return _means(work(*planes), (-2, -1))
            return _means(_by_strips(lambda *x: _means(work(*x), -1), planes, strips), -2)

        return run

    return decorate


def strips_for(planes: Sequence[Tensor], halo: int, settings: dict[str, Any]) -> list[Strip]:
    """The strips of a stage, or none if it is to run whole."""
    first, values = planes[0], settings.values()
    if is_traced(first) or under_func_transform() or len(strips := _cut(planes, halo, values)) < 2:
        return []
    has_map = any(getattr(x, "shape", ())[-2:] == first.shape[-2:] for x in values)
    # Autograd keeps the temporaries anyway, and would give each strip a full-size gradient.
    return [] if has_map or needs_gradient(*planes, *values) else strips


def _means(results: Any, dims: int | tuple[int, int]) -> Any:
    is_one = isinstance(results, Tensor)
    return results.mean(dims, True) if is_one else tuple(x.mean(dims, True) for x in results)


def _cut(planes: Sequence[Tensor], halo: int, settings: Iterable[Any]) -> list[Strip]:
    (height, width), halo = planes[0].shape[-2:], halo + halo % 2
    # The memory that the allocator keeps follows the image's size, so a small one gets half strips.
    pixels = CPU_STRIP_PIXELS // (2 if height * width < 4 * CPU_STRIP_PIXELS else 1)
    pixels = DEVICE_STRIP_PIXELS if is_accelerator(planes[0]) else pixels
    # A setting with a value for each exposure makes that many colour images.
    made = [3 * x.shape[-4] for x in settings if getattr(x, "ndim", 0) > 4]
    pixels = pixels * _PLANES // max(_PLANES, *made, *(math.prod(x.shape[1:-2]) for x in planes))
    count = max(height // max(pixels // max(width, 1), LEAST_HALOS * halo, _LEAST_ROWS), 1)
    edges = [height * index // count // 2 * 2 for index in range(count)]
    pairs = zip(edges, [*edges[1:], height], strict=True)
    return [(max(top - halo, 0), min(bottom + halo, height), top, bottom) for top, bottom in pairs]


def by_parts(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """`function(*arguments)` for a few images at a time, so that on a CPU they stay in cache."""
    images = [x for x in arguments if isinstance(x, Tensor) and x.ndim > 3][-1]
    if is_accelerator(images) or not has_values(images) or under_func_transform():
        return function(*arguments)
    count = math.ceil(len(images) / max(2 * CPU_STRIP_PIXELS // math.prod(images.shape[-2:]), 1))
    if count == 1:
        return function(*arguments)
    parts = [x.tensor_split(count) if getattr(x, "ndim", 0) else [x] * count for x in arguments]
    return torch.cat([function(*part) for part in zip(*parts, strict=True)])


def _by_strips(function: Callable[..., Any], planes: Sequence[Tensor], strips: list[Strip]) -> Any:
    """`function(*planes)`."""
    height, wholes = planes[0].shape[-2], list[Tensor]()
    for start, stop, top, bottom in strips:
        result = function(*(_rows_of(x, height, start, stop) for x in planes))
        pieces = [result] if isinstance(result, Tensor) else result
        wholes = wholes or [_whole_for(x, stop, height) for x in pieces]
        for whole, piece in zip(wholes, pieces, strict=True):
            inner = _rows_of(piece, stop - start, top - start, bottom - start)
            _rows_of(whole, height, top, bottom).copy_(inner)
    return wholes[0] if isinstance(result, Tensor) else tuple(wholes)


def _rows_of(x: Tensor, height: int, start: int, stop: int) -> Tensor:
    """These rows of planes that are `height` high, or half as high, or broadcast."""
    if x.shape[-2] != height:
        start, stop = (0, 1) if x.shape[-2] == 1 else (start // 2, (stop + 1) // 2)
    return x[..., start:stop, :]


def _whole_for(piece: Tensor, rows: int, height: int) -> Tensor:
    """An empty result, given the piece of it that came from so many rows."""
    *leading, own_rows, width = piece.shape
    return piece.new_empty(*leading, height if own_rows == rows else (height + 1) // 2, width)
