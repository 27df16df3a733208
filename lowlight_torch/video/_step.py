"""From one state to the next, in two passes: one averages, and one steadies the estimates.

Time is the first dimension of the frames, and of what is made of them. What does not depend on the
past is done for all frames at once. Each pass leaves out a frame that is not finite.
"""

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
from lowlight_torch.video._averaging import Movement, NoiseRange, RunningMean, averaged, noise_range
from lowlight_torch.video._steadying import Pace, Smoothed, Steady, Thumbnail, steadied


class Observed(NamedTuple):
    """What is known of each frame by itself."""

    frame: Frame
    thumbnail: Thumbnail
    inertia: Tensor
    amount: Tensor | None  # of averaging
    is_sound: Tensor | None  # whether all of these are finite; None if that is certain


class State(NamedTuple):
    """All that is remembered. Each tensor has the streams' dimensions and three more."""

    seen: Tensor  # 0 before the first frame, and then 1
    last: Tensor  # the last frame's grey cells
    steady: Steady
    mean: RunningMean

    @staticmethod
    def like(first: Observed, estimates: Tensor) -> "State":
        """Tensors of the right shapes."""
        steady = Steady(estimates, first.thumbnail.light, *first.thumbnail)
        return State(first.inertia, first.frame.usual, steady, RunningMean.of(first.frame))

    @staticmethod
    def before(first: Observed, estimates: Tensor) -> "State":
        return mapped(lambda x: x.new_zeros(x.shape), State.like(first, estimates))

    @staticmethod
    def of(tensors: Sequence[Tensor]) -> "State":
        return State(tensors[0], tensors[1], Steady(*tensors[2:6]), RunningMean(*tensors[6:]))

    def tensors(self) -> tuple[Tensor, ...]:
        return (self.seen, self.last, *self.steady, *self.mean)


def average(
    frames: Observed, state: State, follow_camera: bool
) -> tuple[Tensor, NoiseRange, State]:
    """The running mean at each frame, its `noise_range`, and the state but for `steady`."""
    earlier, last = _earlier(grey(frames.frame.cells), state.last, frames.is_sound)
    seen, has_seen = _earlier(torch.ones_like(frames.inertia), state.seen, frames.is_sound)
    amounts = None if frames.amount is None else frames.amount * seen
    is_followed = follow_camera and amounts is not None
    movements = Movement.between(earlier, frames.frame) if is_followed else None

    steps, past = [], state.mean
    for time in range(len(seen)):
        given = (frames.frame, movements, amounts, frames.is_sound)
        frame, movement, amount, is_sound = (mapped(itemgetter(time), x) for x in given)
        if amount is None:
            mean, picture = RunningMean.of(frame), frame.pixels
        else:
            mean = averaged(frame, movement, amount, past)
            picture = without_fog(mean.pixels, mean.fog, mean.variance)
        steps.append((picture, mean.noise, mean.variance))
        past = _if_sound(is_sound, mean, past)
    if amounts is None:  # The mean is then the caller's own frame.
        past = mapped(torch.clone, past)
    pictures, noise, variance = (_stacked(*x) for x in zip(*steps, strict=True))
    bounds = noise_range(frames.frame, noise, variance)
    return pictures, bounds, State(has_seen, last, state.steady, past)


def steady(frames: Observed, found: Tensor, haste: Tensor, state: Steady) -> tuple[Tensor, Steady]:
    """Smooth the `(T, ..., K, 1, 1)` estimates that were found, which are given as `to_log`."""
    are_sound, thumbnails = are_finite(found), frames.thumbnail
    are_sound = are_sound if frames.is_sound is None else are_sound & frames.is_sound
    earlier, last = _earlier(thumbnails, Thumbnail(state.light, state.votes), are_sound)
    paces = Pace.between(earlier, thumbnails, frames.inertia)

    steps, past = [], Smoothed(state.estimates, state.adapted)
    for time, is_sound in enumerate(are_sound):
        thumbnail, pace = (mapped(itemgetter(time), x) for x in (thumbnails, paces))
        now = steadied(thumbnail, found[time], pace, haste, past)
        steps.append(now.estimates)
        past = _if_sound(is_sound, now, past)
    return _stacked(*steps), Steady(*past, *last)


def _earlier(values: Any, last: Any, are_sound: Tensor | None) -> tuple[Any, Any]:
    """For each frame, the values of the last sound one before it; and those for the next call."""
    lasts = [last]
    for time in range(len(values if isinstance(values, Tensor) else values[0])):
        is_sound, now = (mapped(itemgetter(time), x) for x in (are_sound, values))
        lasts.append(_if_sound(is_sound, now, lasts[-1]))
    return mapped(_stacked, *lasts[:-1]), mapped(torch.clone, lasts[-1])


def _if_sound(is_sound: Tensor | None, now: Any, past: Any) -> Any:
    return now if is_sound is None else mapped(partial(selected, is_sound), now, past)


def are_finite(*given: Tensor) -> Tensor:
    """Whether all of a frame's values are, as `(..., 1, 1, 1)`."""
    sums = [x.sum((-3, -2, -1), keepdim=True) for x in given]
    return sum(sums[1:], sums[0]).isfinite()


def _stacked(*frames: Tensor) -> Tensor:
    return frames[0][None] if len(frames) == 1 else torch.stack(frames)


def mapped(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Apply a function to the tensors at each place of nested named tuples."""
    if isinstance(first, tuple):
        return type(first)(*[mapped(function, *x) for x in zip(first, *others, strict=True)])
    return None if first is None else function(first, *others)
