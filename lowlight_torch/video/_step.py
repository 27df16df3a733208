"""From one state to the next. What needs no running mean is done for all frames at once."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lowlight_torch._contract.images import selected
from lowlight_torch.ops.cells import grey
from lowlight_torch.ops.clipping import without_fog
from lowlight_torch.ops.motion import Frame
from lowlight_torch.video._averaging import Movement, RunningMean, averaged
from lowlight_torch.video._steadying import Steady, Thumbnail, steadied


class Observed(NamedTuple):
    """What is known of each frame by itself."""

    frame: Frame
    thumbnail: Thumbnail
    estimates: Tensor  # (..., K, 1, 1), as `to_log`
    inertia: Tensor
    amount: Tensor | None  # of averaging


class Stepped(NamedTuple):
    """For each frame, what the method is to be given, and what its `RunningMean` says of noise."""

    picture: Tensor
    estimates: Tensor
    noise: Tensor
    variance: Tensor


class State(NamedTuple):
    """All that is remembered. Each tensor has the streams' dimensions and three more."""

    seen: Tensor  # 0 before the first frame, and then 1
    last: Tensor  # the last frame's grey cells
    steady: Steady
    mean: RunningMean

    @staticmethod
    def like(first: Observed) -> "State":
        """Tensors of the right shapes."""
        steady = Steady(first.estimates, first.thumbnail.light, *first.thumbnail)
        return State(first.inertia, first.frame.usual, steady, RunningMean.of(first.frame))

    @staticmethod
    def before(first: Observed) -> "State":
        return mapped(lambda x: x.new_zeros(x.shape), State.like(first))

    @staticmethod
    def of(tensors: Sequence[Tensor]) -> "State":
        return State(tensors[0], tensors[1], Steady(*tensors[2:6]), RunningMean(*tensors[6:]))

    def tensors(self) -> tuple[Tensor, ...]:
        return (self.seen, self.last, *self.steady, *self.mean)


def run(frames: Observed, state: State, follow_camera: bool) -> tuple[Stepped, State]:
    """Time is the first dimension of `frames`, and of what is made of them.

    After a frame or a setting that is not finite, a stream goes on as if the frame had not come.
    """
    greys, are_sound = grey(frames.frame.cells), _are_finite(frames)
    lasts = [state.last]
    for now, is_sound in zip(greys, are_sound, strict=True):
        lasts.append(torch.where(is_sound, now, lasts[-1]))
    movements = None
    if follow_camera and frames.amount is not None:
        movements = Movement.between(_stacked(*lasts[:-1]), frames.frame)

    steps = []
    for time, is_sound in enumerate(are_sound):
        now, movement = (mapped(itemgetter(time), x) for x in (frames, movements))
        steady = steadied(now.thumbnail, now.estimates, now.inertia * state.seen, state.steady)
        if now.amount is None:
            mean, picture = RunningMean.of(now.frame), now.frame.pixels
        else:
            mean = averaged(now.frame, movement, now.amount * state.seen, state.mean)
            picture = without_fog(mean.pixels, mean.fog, mean.variance)
        steps.append(Stepped(picture, steady.estimates, mean.noise, mean.variance))
        after = State(torch.ones_like(state.seen), greys[time], steady, mean)
        state = mapped(partial(selected, is_sound), after, state)
    return mapped(_stacked, *steps), state


def _are_finite(frames: Observed) -> Tensor:
    given = (frames.frame.cells, frames.estimates, frames.inertia, frames.amount)
    sums = [x.sum((-3, -2, -1), keepdim=True) for x in given if x is not None]
    return torch.stack(sums).sum(0).isfinite()


def _stacked(*frames: Tensor) -> Tensor:
    return frames[0][None] if len(frames) == 1 else torch.stack(frames)


def mapped(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Apply a function to the tensors at each place of nested named tuples."""
    if isinstance(first, tuple):
        return type(first)(*[mapped(function, *x) for x in zip(first, *others, strict=True)])
    return None if first is None else function(first, *others)
