"""Bands under the compiler, which reads and writes them where they lie in the whole planes.

Copying each band in and out would take a fifth of a method's time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._runtime.bands import Band, Planes, images_in, whole_shape
from lowlight_torch._runtime.compiler import bound, with_halves
from lowlight_torch._runtime.memory import large_empty
from lowlight_torch._runtime.modes import STAGE

# The compiler takes a size of 0 or 1 for a constant, so pairs of rows are numbered from this.
_FIRST = 2
_TRIAL_ROWS = 4


def in_compiled_bands(
    function: Callable[..., Any],
    planes: Sequence[Planes],
    settings: dict[str, Any],
    bands: list[Band],
) -> Any:
    """`function(*planes, **settings)`."""
    first = images_in(planes)[0]
    height, width = first.shape[-2:]
    named = tuple((name, _outline(value)) for name, value in settings.items())
    outlines = _results(function, tuple(map(_outline, planes)), named, height)
    is_one = isinstance(outlines, _Outline)
    outlines = [outlines] if is_one else outlines
    results = [large_empty(first, x.shape, x.dtype) for x in outlines]

    tensors = images_in([*planes, *results])
    schedule = _Schedule(
        tuple(None if isinstance(x, Tensor) else len(x) for x in planes),
        tuple(None if x.shape[-2] == 1 else x.shape[-2] != height for x in tensors),
    )
    call = bound(schedule, function, tensors, settings)
    for start, stop, top, bottom in bands:
        read, kept = stop - start, bottom - top
        places = (start // 2 + _FIRST, top // 2 + _FIRST, (top - start) // 2 + _FIRST)
        call(*places, read, kept, *((n + 1) // 2 for n in (kept, read, width)))
    return results[0] if is_one else tuple(results)


@dataclass(frozen=True)
class _Schedule:
    """Computes one band. Its tensors are the planes, with lists spread out, then the results."""

    lengths: tuple[int | None, ...]  # of each list among the planes
    are_halved: tuple[bool | None, ...]  # for each tensor, and None for one that is broadcast

    def __call__(
        self, function: Callable[..., Any], tensors: Sequence[Tensor], band: Tensor
    ) -> Any:
        _, start, top, margin, read, kept, half_kept, half_read, _ = band.shape

        def rows(x: Tensor, is_halved: bool | None, first: int, *counts: int) -> list[Any]:
            """An index for so many rows, or so many halved ones, from the `first` pair on."""
            places = torch.arange(counts[bool(is_halved)], device=x.device)
            return [None] * (x.ndim - 2) + [places + (first - _FIRST) * (1 if is_halved else 2)]

        def pick(x: Tensor, is_halved: bool | None, *where: int) -> Tensor:
            if is_halved is None:
                return x
            return torch.ops.aten._unsafe_index(x, rows(x, is_halved, *where))

        pairs = zip(tensors, self.are_halved, strict=True)
        planes = []
        for length in self.lengths:
            images = [pick(*pair, start, read, half_read) for pair in islice(pairs, length or 1)]
            planes.append(torch.stack(images, -4) if length else images[0])
        result = with_halves(function, planes, band)
        pieces = [result] if isinstance(result, Tensor) else result
        for piece, (whole, is_halved) in zip(pieces, pairs, strict=True):
            inner = pick(piece, is_halved, margin, kept, half_kept)
            torch.ops.aten.index_put_(whole, rows(whole, is_halved, top, kept, half_kept), inner)
        return ()


@dataclass(frozen=True)
class _Outline:
    shape: tuple[int, ...]
    dtype: torch.dtype


def _outline(value: Any) -> Any:
    """What the shapes of a stage's results may depend on."""
    if isinstance(value, Tensor):
        return _Outline(tuple(value.shape), value.dtype)
    if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        *leading, channels, height, width = value[0].shape
        return _Outline((*leading, len(value), channels, height, width), value[0].dtype)
    return 1.0 if isinstance(value, float) else value


@lru_cache(maxsize=1024)
def _results(
    function: Callable[..., Any],
    planes: tuple[_Outline, ...],
    settings: tuple[tuple[str, Any], ...],
    height: int,
) -> Any:
    """The outlines of the results, from a trial on a few rows. The meta device is far slower."""

    def few_rows(x: _Outline) -> Tensor:
        *leading, rows, width = x.shape
        rows = {1: 1, height: _TRIAL_ROWS}.get(rows, _TRIAL_ROWS // 2)
        return torch.ones(*leading, rows, width, dtype=x.dtype, device="cpu")

    def made_up(x: Any) -> Any:
        return torch.ones(x.shape, dtype=x.dtype, device="cpu") if isinstance(x, _Outline) else x

    def whole(piece: Tensor) -> _Outline:
        return _Outline(whole_shape(piece, _TRIAL_ROWS, height), piece.dtype)

    with STAGE.on():
        result = function(*map(few_rows, planes), **{name: made_up(x) for name, x in settings})
    return whole(result) if isinstance(result, Tensor) else tuple(map(whole, result))
