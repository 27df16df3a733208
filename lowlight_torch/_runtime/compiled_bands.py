"""Bands under the compiler, which reads and writes them where they lie in the whole planes."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._runtime.bands import Band, rows_of, whole_for
from lowlight_torch._runtime.compiler import bound, with_halves
from lowlight_torch._runtime.modes import FUSING
from lowlight_torch._runtime.stencils.borders import at_rows

# The compiler takes a size of 0 or 1 for a constant, so pairs of rows are numbered from this.
_FIRST = 2
_TRIAL_ROWS = 4
# For each stage and its shapes, a list that keeps what it gave for a few rows.
_trials: Any = lru_cache(256)(lambda *_: [])


def in_compiled_bands(
    function: Callable[..., Any], planes: Sequence[Tensor], settings: Any, bands: list[Band]
) -> Any:
    """`function(*planes, **settings)`."""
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
