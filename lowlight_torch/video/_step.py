"""From one state to the next: the frames are averaged, the estimates steadied, and the method run.

Here the frames are one batch, in which each stream's `length` frames follow one another. What does
not depend on the past is done for all of them at once. A frame that is not finite is left out of
the state.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lowlight_torch._contract.images import selected
from lowlight_torch._migrations import old_names
from lowlight_torch._registration.clipping import without_fog
from lowlight_torch._registration.motion import Frame
from lowlight_torch._runtime.modes import full_precision
from lowlight_torch.video._averaging import RunningMean, averaged, flow_between
from lowlight_torch.video._call import Call, Estimates, Shapes
from lowlight_torch.video._noise import noise_map
from lowlight_torch.video._state import StreamState, mapped
from lowlight_torch.video._steadying import Pace, Smoothed, Thumbnail, steadied

__getattr__ = old_names(__name__)


class Means(NamedTuple):
    """A running mean at each frame."""

    picture: Tensor  # without its fog
    noise: Tensor
    variance: Tensor


def advanced(
    call: Call, state: StreamState, length: int, fitted: Callable[[Smoothed, Shapes], Smoothed]
) -> tuple[Tensor, StreamState, Shapes]:
    """The call's result, the next state, and what its estimates are.

    `fitted` gives the state's smoothed estimates the shapes of those that the method has made.
    """
    streams = state.seen.shape[:-3]
    with full_precision(call.frames.device):
        state = mapped(lambda x: x.reshape(math.prod(streams), *x.shape[-3:]), state)
        frames, amounts, inertia = Frame.of(call.frames), call.amounts(), call.inertia()
        are_finite = None if call.is_finite else _are_finite(frames.greys, inertia, amounts)
        follows = call.own["follow_camera"]
        means, state = _average(frames, amounts, follows, are_finite, state, length)
        picture = call.picture(means.picture)
        found = call.estimate(picture)
        state = state._replace(smoothed=fitted(state.smoothed, found.shapes))
        values, state = _steady(frames, found, inertia, are_finite, state, length)
        as_map = partial(noise_map, frame=frames, noise=means.noise, variance=means.variance)
        settings = call.settings(found, values, None if amounts is None else as_map)
    state = mapped(lambda x: x.reshape(*streams, *x.shape[-3:]), state)
    return call.result(picture, settings), state, found.shapes


def _average(
    frames: Frame,
    amounts: Tensor | None,
    follow_camera: bool,
    are_finite: Tensor | None,
    state: StreamState,
    length: int,
) -> tuple[Means, StreamState]:
    earlier, greys = _earlier(frames.greys, state.greys, are_finite, length)
    seen, has_seen = _earlier(torch.ones_like(frames.grain), state.seen, are_finite, length)
    amounts = None if amounts is None else amounts * seen
    flows = flow_between(earlier, frames.greys) if follow_camera and amounts is not None else None

    steps, past = [], state.mean
    for frame, flow, amount, is_finite in _in_turn(length, frames, flows, amounts, are_finite):
        if amount is None:
            mean, picture = RunningMean.of(frame), frame.pixels
        else:
            mean = averaged(frame, flow, amount, past)
            picture = without_fog(mean.pixels, mean.fog, mean.variance)
        steps.append(Means(picture, mean.noise, mean.variance))
        past = _if_finite(is_finite, mean, past)
    if amounts is None:  # The mean is then the caller's own frame.
        past = mapped(torch.clone, past)
    return mapped(_joined, *steps), state._replace(seen=has_seen, greys=greys, mean=past)


def _steady(
    frames: Frame,
    found: Estimates,
    inertia: Tensor,
    are_finite: Tensor | None,
    state: StreamState,
    length: int,
) -> tuple[Tensor, StreamState]:
    thumbnails, are_usable = Thumbnail.of(frames.greys), _are_finite(found.values)
    are_usable = are_usable if are_finite is None else are_usable & are_finite
    earlier, last = _earlier(thumbnails, state.thumbnail, are_usable, length)
    paces = Pace.between(earlier, thumbnails, inertia)

    steps, past = [], state.smoothed
    for thumbnail, own, pace, is_usable in _in_turn(
        length, thumbnails, found.values, paces, are_usable
    ):
        values, adapted = steadied(thumbnail, own, pace, found.speeds, past)
        steps.append(values)
        past = _if_finite(is_usable, Smoothed(values, found.are_made, adapted), past)
    return _joined(*steps), state._replace(thumbnail=last, smoothed=past)


def _earlier(values: Any, last: Any, are_finite: Tensor | None, length: int) -> tuple[Any, Any]:
    """For each frame, the values of the last finite one before it; and those for the next call."""
    lasts = [last]
    for now, is_finite in _in_turn(length, values, are_finite):
        lasts.append(_if_finite(is_finite, now, lasts[-1]))
    # A view would keep all the frames' values alive.
    return mapped(_joined, *lasts[:-1]), mapped(torch.clone, lasts[-1]) if length > 1 else lasts[-1]


def _if_finite(is_finite: Tensor | None, now: Any, past: Any) -> Any:
    return now if is_finite is None else mapped(partial(selected, is_finite), now, past)


def _are_finite(values: Tensor, *settings: Tensor | None) -> Tensor:
    """Whether all of a frame's values and settings are, as `(B, 1, 1, 1)`."""
    total = values.detach().sum((-3, -2, -1), keepdim=True)
    return sum([x for x in settings if x is not None], total).abs() < math.inf


def _in_turn(length: int, *values: Any) -> list[Any]:
    """For each time, the streams' part of each of the values."""
    if length == 1:
        return [values]
    return [[mapped(lambda x, t=t: x[t::length], x) for x in values] for t in range(length)]


def _joined(*times: Tensor) -> Tensor:
    """The inverse of `_in_turn`."""
    return times[0] if len(times) == 1 else torch.stack(times, 1).flatten(0, 1)
