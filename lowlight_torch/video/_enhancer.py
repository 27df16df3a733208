"""The modules: their contract with the caller, and the order of their steps."""

from collections import namedtuple
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from lowlight_torch._catalog import BURST_MERGE, METHODS
from lowlight_torch._contract.images import check_image
from lowlight_torch._contract.layer import Layer, keywords
from lowlight_torch._contract.module import Method
from lowlight_torch._runtime.modes import full_precision, is_exporting
from lowlight_torch._runtime.tracing import fx_tracer
from lowlight_torch.methods.auto_enhance import AutoEnhance
from lowlight_torch.ops.cells import grey
from lowlight_torch.ops.motion import Frame
from lowlight_torch.video._averaging import RunningMean
from lowlight_torch.video._call import SETTINGS, Call, Shapes, by_name
from lowlight_torch.video._steadying import Steady, Thumbnail
from lowlight_torch.video._step import Observed, State, average, mapped, steady

_State = namedtuple("_State", "shape device estimated steady average")  # in pickles of 0.2.0


class VideoEnhancer(Layer):
    """A single-image method for video: steady in exposure, and cleaner than frame by frame.

    It takes `(..., T, C, H, W)`, where leading dimensions are independent streams. No result
    depends on a later frame, and each call goes on from the last, so a clip may come in chunks of
    any length. Keywords in a call override the settings below, or those of the method.

    Args:
        method: A single-image method's module; by default `AutoEnhance()`. What it would estimate
            is read from the averaged frames and smoothed over time, and what it was given stays as
            given. With any other module that keeps the shape `(..., C, H, W)`, the frames are only
            averaged.
        temporal_denoise: How much to average over time, 0 (not at all) to 4.
        inertia: By how many frames the estimates trail a slow change of light, 0 (each frame has
            its own) to 1000.
        follow_camera: Whether to move the average with the picture. A fixed camera can do
            without, which saves time.

    >>> enhancer, clip = ll.video.VideoEnhancer(), torch.rand(6, 3, 32, 32) / 8
    >>> whole = enhancer(clip)
    >>> enhancer.reset()
    >>> live = torch.cat([enhancer(frame[None]) for frame in clip])
    >>> torch.allclose(whole, live, atol=2e-3)
    True
    """

    def __init__(
        self,
        method: nn.Module | None = None,
        *,
        temporal_denoise: float | Tensor = 1.0,
        inertia: float | Tensor = 8.0,
        follow_camera: bool = True,
    ) -> None:
        super().__init__(locals())
        self.method = AutoEnhance() if method is None else _checked(method)
        self._state: State | None = None
        self._estimated: Shapes = {}  # what the state's estimates are

    _kinds, _defaults = SETTINGS, keywords(__init__)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        if isinstance(released := attributes["_state"], _State):
            self._state = _upgraded(released)
            self._estimated = dict.fromkeys(released.estimated, ())

    def reset(self) -> None:
        """Forget all frames so far. The next call may bring any size, batch and device."""
        self._state = None

    def stateless(self) -> "VideoStep":
        """The same work for one frame at a time, as a module that is handed its state.

        Start with `state = step.initial_state(frame)`, and then call
        `result, state = step(frame, state)` for each frame, shaped `(..., C, H, W)`. The step can
        be compiled whole, exported, and captured in a CUDA graph.
        """
        return VideoStep(self)

    def forward(self, frames: Tensor, **overrides: Any) -> Tensor:
        self._check(frames)
        call = Call(self, frames, overrides)
        if frames.numel() == 0:
            return frames.clone()
        with full_precision(frames.device):
            observed = mapped(_time_first, call.observe())
            state = self._resumed(mapped(itemgetter(0), observed))
            means, noise, state = average(observed, state, call.own["follow_camera"])
            picture = call.picture(_time_last(means))
            found = _time_first(call.estimate(picture))
            past = self._rearranged(state.steady, found[0], call.estimated)
            estimates, past = steady(observed, found, call.haste(), past)
        result = call.result(picture, _time_last(estimates), mapped(_time_last, noise))
        # Only now, so that a call that fails can be made again.
        self._state = State.of([x.detach() for x in state._replace(steady=past).tensors()])
        self._estimated = call.estimated
        return result

    def _resumed(self, first: Observed) -> State:
        if self._state is None:
            return State.before(first, estimates=first.inertia)
        # Autograd takes only copies of tensors that were made in inference mode.
        dtype, is_recorded = first.inertia.dtype, torch.is_grad_enabled()
        return State.of([x.to(dtype, copy=is_recorded) for x in self._state.tensors()])

    def _rearranged(self, past: Steady, first: Tensor, shapes: Shapes) -> Steady:
        """With this call's estimates. One that the last call lacked starts from the `first`."""
        known = {} if self._state is None else self._estimated
        if list(shapes.items()) == list(known.items()):
            return past
        held, found = by_name(past.estimates, known), by_name(first.nan_to_num(), shapes)
        estimates = [held.get(name, x) for name, x in found.items()] or [first]
        return past._replace(estimates=torch.cat(estimates, -3))

    def _check(self, frames: Tensor) -> None:
        if fx_tracer([frames]) or (isinstance(frames, Tensor) and is_exporting(frames)):
            raise RuntimeError(
                "a VideoEnhancer cannot be exported or traced, since the graph would lose its "
                "state; export enhancer.stateless(), which takes the state and returns it"
            )
        check_image(frames)
        if frames.ndim < 4:
            raise ValueError(
                f"expected frames shaped (..., T, C, H, W), got {tuple(frames.shape)}; "
                "for a single frame use frame[None]"
            )
        if self._state is None:
            return
        last, shape = self._state.mean.pixels, (*frames.shape[:-4], *frames.shape[-3:])
        if (shape, frames.device) != (last.shape, last.device):
            expected = ", ".join(map(str, (*last.shape[:-3], "T", *last.shape[-3:])))
            raise ValueError(
                f"expected frames shaped ({expected}) on {last.device}, like the earlier ones, "
                f"got {tuple(frames.shape)} on {frames.device}; call reset() to start another video"
            )

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)}" for name in SETTINGS)


class VideoStep(nn.Module):
    """A `VideoEnhancer` for one frame at a time, with the state in the caller's hands.

    Args:
        enhancer: Whose method and settings to use. Its own state is left alone.

    >>> step, clip = ll.video.VideoEnhancer().stateless(), torch.rand(6, 3, 32, 32) / 8
    >>> state = step.initial_state(clip[0])
    >>> for frame in clip:
    ...     result, state = step(frame, state)
    >>> torch.allclose(result, ll.video.VideoEnhancer()(clip)[-1], atol=2e-3)
    True
    """

    def __init__(self, enhancer: VideoEnhancer) -> None:
        super().__init__()
        self.enhancer = enhancer

    def initial_state(self, frame: Tensor, **overrides: Any) -> tuple[Tensor, ...]:
        """The state before a video's first frame, which is all zeros.

        Args:
            frame: `(..., C, H, W)`, with the shape, type and device of the frames to come.
            overrides: Those that the calls will have.
        """
        check_image(frame)
        with torch.no_grad(), full_precision(frame.device):
            call = Call(self.enhancer, torch.zeros_like(frame), overrides)
            return State.before(call.observe(), call.estimate(call.frames)).tensors()

    def forward(
        self, frame: Tensor, state: Sequence[Tensor], **overrides: Any
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The enhanced frame and the next state. Neither argument is modified.

        Args:
            frame: `(..., C, H, W)`, where leading dimensions are independent streams.
            state: From `initial_state`, or from the last call.
            overrides: Settings of the enhancer or of its method, for this call.
        """
        check_image(frame)
        call = Call(self.enhancer, frame, overrides)
        with full_precision(frame.device):
            observed = call.observe()
            before, observed = _unpacked(state, observed), mapped(itemgetter(None), observed)
            means, noise, after = average(observed, before, call.own["follow_camera"])
            picture = call.picture(means[0])
            found = call.estimate(picture)
            if _layout([found]) != _layout([before.steady.estimates]):
                raise _wrong_state(frame)
            estimates, past = steady(observed, found[None], call.haste(), before.steady)
        result = call.result(picture, estimates[0], mapped(itemgetter(0), noise))
        return result, after._replace(steady=past).tensors()


def _time_first(x: Tensor) -> Tensor:
    return x.movedim(-4, 0)


def _time_last(x: Tensor) -> Tensor:
    return x.movedim(0, -4)


def _unpacked(state: Sequence[Tensor], now: Observed) -> State:
    """The shape of its estimates is not known yet, and is checked later."""
    frame, shaped = now.frame.pixels, State.like(now, now.inertia).tensors()
    given = _layout(state) if isinstance(state, (tuple, list)) else [None]
    if None in given or given[:2] + given[3:] != _layout(shaped[:2] + shaped[3:]):
        raise _wrong_state(frame)
    return State.of([x.to(frame.dtype) for x in state])


def _wrong_state(frame: Tensor) -> ValueError:
    return ValueError(
        f"expected the state of frames shaped {tuple(frame.shape)} on {frame.device}, under "
        "the same settings; start from step.initial_state(frame), and pass on each new state"
    )


def _layout(tensors: Sequence[Any]) -> list[Any]:
    return [(tuple(x.shape), x.device) if isinstance(x, Tensor) else None for x in tensors]


def _checked(method: object) -> nn.Module:
    if not isinstance(method, nn.Module):
        raise TypeError(
            f"expected a method's module, got {method!r}; make one first, as in ll.BIMEF()"
        )
    fusions = {x.class_name for x in (*METHODS.values(), BURST_MERGE) if x.takes != "image"}
    if isinstance(method, Method) and fusions & {kind.__name__ for kind in type(method).mro()}:
        raise TypeError(
            f"expected a single-image method, got {type(method).__name__}, which fuses several "
            "exposures; fuse first, and pass the frames that result"
        )
    return method


def _upgraded(old: _State) -> State:
    """The state of an enhancer that 0.2.0 pickled while it ran. It kept its streams in a row."""
    frame = Frame.of(torch.zeros(old.shape, device=old.device))
    zero, thumbnail = torch.zeros_like(frame.grain), Thumbnail.of(frame.cells)
    steady = old.steady or (zero, thumbnail.light, *thumbnail)
    mean, last = RunningMean.of(frame), grey(frame.cells)
    if old.average:
        pixels, _, variance, watch = old.average
        mean, last = RunningMean(pixels, variance, watch.levels[:, :1], zero), grey(watch.cells)
    tensors = (zero + 1, last, *steady, *mean)
    return State.of([x.reshape(*old.shape[:-3], *x.shape[-3:]) for x in tensors])
