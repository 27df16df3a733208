"""All that is remembered of each stream, and how streams are forgotten, dropped and added."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lowlight_torch.ops._cells import CELL
from lowlight_torch.video._averaging import RunningMean
from lowlight_torch.video._steadying import Smoothed, Thumbnail, thumbnail_size

Streams = int | Sequence[int] | Tensor


class StreamState(NamedTuple):
    """Each tensor has the streams' dimensions and three more. A new stream's are all zeros."""

    seen: Tensor  # 0 before the first frame, and then 1
    greys: Tensor  # the last frame's
    thumbnail: Thumbnail  # the last frame's
    mean: RunningMean
    smoothed: Smoothed

    @staticmethod
    def shapes(frame: Sequence[int], estimates: int) -> list[tuple[int, ...]]:
        """Those of `tensors`, for frames of the shape `(..., C, H, W)` and so many estimates."""
        one, cells = (1, 1, 1), (1, -(-frame[-2] // CELL), -(-frame[-1] // CELL))
        small, each = (1, *thumbnail_size(cells[1:])), (estimates, 1, 1)
        own = (one, cells, small, small, frame[-3:], cells, one, one, each, each, small)
        return [(*frame[:-3], *shape) for shape in own]

    @staticmethod
    def before(frame: Sequence[int], estimates: int, like: Tensor) -> "StreamState":
        return StreamState.of([like.new_zeros(x) for x in StreamState.shapes(frame, estimates)])

    @staticmethod
    def of(x: Sequence[Tensor]) -> "StreamState":
        return StreamState(x[0], x[1], Thumbnail(*x[2:4]), RunningMean(*x[4:8]), Smoothed(*x[8:]))

    def tensors(self) -> tuple[Tensor, ...]:
        return (self.seen, self.greys, *self.thumbnail, *self.mean, *self.smoothed)

    def stream_count(self) -> int:
        """Of the streams along the first dimension."""
        if self.seen.ndim == 3:
            raise ValueError(
                "expected a batch of streams, but the frames were shaped (T, C, H, W); "
                "pass them as (B, T, C, H, W), or call reset() with no argument"
            )
        return self.seen.shape[0]

    def picked(self, streams: Sequence[int]) -> "StreamState":
        """The streams at these places along the first dimension, and a new one for each -1."""

        def pick(x: Tensor) -> Tensor:
            parts = [x[n : n + 1] if n >= 0 else x.new_zeros(1, *x.shape[1:]) for n in streams]
            return torch.cat([x[:0], *parts])

        return mapped(pick, self)


def places_of(streams: Streams, count: int | None, *, may_add: bool) -> list[int]:
    """What a caller gave, as a list of indices. `count` is None if it is not known yet."""
    given: Any = streams.tolist() if hasattr(streams, "tolist") else streams
    given = [given] if isinstance(given, int) and not isinstance(given, bool) else given
    try:
        places = [x if isinstance(x, bool) else operator.index(x) for x in given]
    except TypeError:
        raise TypeError(
            f"expected the indices of streams, or a boolean for each stream, got {streams!r}"
        ) from None
    if places and all(isinstance(x, bool) for x in places):
        if count is not None and len(places) != count:
            raise ValueError(f"expected a boolean for each of {count} streams, got {len(places)}")
        return [index for index, is_meant in enumerate(places) if is_meant]
    if any(x < -may_add or (count is not None and x >= count) for x in places):
        last, new = "on" if count is None else f"to {count - 1}", ", or -1 for a new one" * may_add
        raise ValueError(f"expected the indices of streams, from 0 {last}{new}; got {places}")
    return places


def mapped(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Apply a function to the tensors at each place of nested named tuples."""
    if isinstance(first, tuple):
        return type(first)(*[mapped(function, *x) for x in zip(first, *others, strict=True)])
    return None if first is None else function(first, *others)
