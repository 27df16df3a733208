"""Stages: the pieces in which a method is scheduled.

A stage is a plain function whose results depend only on nearby rows. Eagerly, it runs on a large
image one band at a time. Inside the opaque operator it is also compiled, once, for every size and
pyramid level.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from lowlight_torch._runtime.bands import Band, by_bands, cut, rows_of, whole_for
from lowlight_torch._runtime.compiler import bound, call_compiled, with_halves
from lowlight_torch._runtime.modes import FUSING, OPAQUE, is_accelerator, is_traced, needs_gradient
from lowlight_torch._runtime.stencils.borders import at_rows
from lowlight_torch._runtime.torch_internals import under_func_transform

R = TypeVar("R", bound=Tensor | tuple[Tensor, ...])

# On a CPU, smaller work takes less time than compiling could save. A shorter side could fall under
# the width of a stencil, and would be compiled again.
LEAST_COMPILED_PIXELS, _LEAST_COMPILED_SIDE = 16_384, 24
# The compiler takes a size of 0 or 1 for a constant, so pairs of rows are numbered from this.
_FIRST = 2
_TRIAL_ROWS = 4
# For each stage and its shapes, a list that keeps what it gave for a few rows.
_trials: Any = lru_cache(256)(lambda *_: [])


def stage(
    halo: int | Callable[..., int] | None = 0,
    *,
    compiled_on: tuple[str, ...] = ("cpu", "accelerator"),
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Mark a function as a stage that looks `halo` rows up and down, or anywhere if None.

    The halo may be a function of the keywords. Some work is not worth compiling everywhere.

    Arguments by position are planes, and are cut into bands. The first sets the height. The others
    and the results have that height or, given a halo, half of it, as the next pyramid level has.
    Keywords arrive whole, so with a map among them nothing is cut. A float may arrive as a tensor.
    """

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        @wraps(function)
        def run(*planes: Tensor, **settings: Any) -> Any:
            first, values = planes[0], settings.values()
            if is_traced(first) or FUSING.is_on or under_func_transform():
                return function(*planes, **settings)
            is_compiled = OPAQUE.is_on and _is_worth_compiling(first, compiled_on)
            rows = halo(**settings) if callable(halo) else halo
            bands = [] if rows is None else cut(planes, rows, values)
            if len(bands) < 2 and not is_compiled:
                return function(*planes, **settings)
            # Autograd keeps the temporaries anyway, and would give each band a full-size gradient.
            is_whole = not bands or needs_gradient(*planes, *values)
            is_whole |= any(getattr(x, "shape", ())[-2:] == first.shape[-2:] for x in values)
            if is_compiled and (is_whole or is_accelerator(first)):
                return call_compiled(function, planes, settings)
            if is_whole:
                return function(*planes, **settings)
            if is_compiled:
                return _in_compiled_bands(function, planes, settings, bands)
            return by_bands(partial(function, **settings), planes, bands)

        return run

    return decorate


def _is_worth_compiling(x: Tensor, compiled_on: tuple[str, ...]) -> bool:
    if ("accelerator" if is_accelerator(x) else "cpu") not in compiled_on:
        return False
    height, width = x.shape[-2:]
    if is_accelerator(x):  # A launch costs the same at any size. Half of a side must not be 1.
        return min(height, width) > 2 and x.numel() > 0
    pixels = max(height * width * (len(x) if x.ndim > 3 else 1), x.numel() // 3)
    return pixels >= LEAST_COMPILED_PIXELS and min(height, width) >= _LEAST_COMPILED_SIDE


def _in_compiled_bands(
    function: Callable[..., Any], planes: Sequence[Tensor], settings: Any, bands: list[Band]
) -> Any:
    """`function(*planes, **settings)`, reading and writing each band in place."""
    height, width = planes[0].shape[-2:]
    given = [x for x in (*planes, *settings.values()) if not isinstance(x, float)]
    trial = _trials(function, *[(x.shape, x.dtype) if isinstance(x, Tensor) else x for x in given])
    if not trial:
        with FUSING.on():
            few = [rows_of(x, height, 0, _TRIAL_ROWS) for x in planes]
            trial.append(function(*few, **settings))
    is_one = isinstance(trial[0], Tensor)
    results = [whole_for(x, _TRIAL_ROWS, height) for x in (trial[:1] if is_one else trial[0])]

    tensors = [*planes, *results]
    are_halved = tuple(None if x.shape[-2] == 1 else x.shape[-2] != height for x in tensors)
    call = bound(_schedule(len(planes), are_halved), function, tensors, settings)
    for start, stop, top, bottom in bands:
        read, kept = stop - start, bottom - top
        places = (start // 2 + _FIRST, top // 2 + _FIRST, (top - start) // 2 + _FIRST)
        call(*places, read, kept, *((n + 1) // 2 for n in (kept, read, width)))
    return results[0] if is_one else tuple(results)


@cache
def _schedule(count: int, are_halved: tuple[bool | None, ...]) -> Callable[..., Any]:
    """What computes one band, of `count` planes and then the results. None marks a single row."""

    def one_band(function: Callable[..., Any], tensors: Sequence[Tensor], band: Tensor) -> Any:
        _, start, top, margin, read, kept, half_kept, half_read, _ = band.shape

        def rows(is_halved: bool | None, first: int, *counts: int) -> Tensor:
            """So many rows, or so many halved ones, from the `first` pair on."""
            places = torch.arange(counts[bool(is_halved)], device=tensors[0].device)
            return places + (first - _FIRST) * (1 if is_halved else 2)

        def pick(x: Tensor, is_halved: bool | None, *where: int) -> Tensor:
            return x if is_halved is None else at_rows(x, rows(is_halved, *where))

        pairs = list(zip(tensors, are_halved, strict=True))
        result = with_halves(
            function, [pick(*x, start, read, half_read) for x in pairs[:count]], band
        )
        pieces = [result] if isinstance(result, Tensor) else result
        for piece, (whole, is_halved) in zip(pieces, pairs[count:], strict=True):
            index = [None] * (whole.ndim - 2) + [rows(is_halved, top, kept, half_kept)]
            torch.ops.aten.index_put_(whole, index, pick(piece, is_halved, margin, kept, half_kept))
        return ()

    return one_band
