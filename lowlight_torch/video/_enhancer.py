"""The modules, and their contract with the caller."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lowlight_torch._catalog import BURST_MERGE, METHODS
from lowlight_torch._contract.images import check_image
from lowlight_torch._contract.layer import Layer, keywords
from lowlight_torch._contract.module import Method
from lowlight_torch._migrations import old_names, upgraded_enhancer
from lowlight_torch._runtime.modes import full_precision, is_exporting, require_fixed_size
from lowlight_torch._runtime.tracing import fx_tracer
from lowlight_torch.methods.auto_enhance import AutoEnhance
from lowlight_torch.video._call import SETTINGS, Call, Shapes, by_name
from lowlight_torch.video._replay import Outcome, Replayer, Run
from lowlight_torch.video._state import Streams, StreamState, mapped, places_of
from lowlight_torch.video._steadying import Smoothed
from lowlight_torch.video._step import advanced

__getattr__ = old_names(__name__)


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
        cuda_graph: Whether to replay calls as a CUDA graph, which spares the host their launches.
            Calls that need a gradient, or are on another kind of device, run as usual.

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
        cuda_graph: bool = False,
    ) -> None:
        super().__init__(locals())
        self.method = AutoEnhance() if method is None else _checked(method)
        self._state: StreamState | None = None
        self._estimated: Shapes = {}  # what the state's estimates are
        self._replayer = Replayer()

    _kinds, _defaults = SETTINGS, keywords(__init__)

    def __getstate__(self) -> dict[str, Any]:
        """A graph cannot be copied, and its next replay would overwrite a state that was shared."""
        state = self._state and [x.clone() for x in self._state.tensors()]
        return super().__getstate__() | {"_state": state, "_replayer": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        attributes = upgraded_enhancer(attributes, StreamState.before)
        state = attributes["_state"] and StreamState.of(attributes["_state"])
        super().__setstate__(attributes | {"_state": state, "_replayer": Replayer()})

    def reset(self, streams: Streams | None = None) -> None:
        """Forget all frames so far. The next call may then bring any size, batch and device.

        Args:
            streams: Forget only those of these streams, and let the others go on. They are indices
                into the first dimension of the frames, or a boolean for each stream.
        """
        if streams is None:
            self._state = None
            return
        count = None if self._state is None else self._state.stream_count()
        forgotten = places_of(streams, count, may_add=False)
        self.select([-1 if n in forgotten else n for n in range(count or 0)])

    def select(self, streams: Streams) -> None:
        """Keep, drop, reorder or add streams. The next call's batch is the one described here.

        Args:
            streams: For each stream of the new batch, its index in the first dimension of the old
                one, or -1 for a new stream. Or a boolean for each old stream, true to keep it.

        >>> enhancer = ll.video.VideoEnhancer()
        >>> _ = enhancer(torch.rand(3, 1, 3, 32, 32) / 8)
        >>> enhancer.select([2, 0, -1, -1])  # the second camera has gone, and two have come
        >>> enhancer(torch.rand(4, 1, 3, 32, 32) / 8).shape
        torch.Size([4, 1, 3, 32, 32])
        """
        count = None if self._state is None else self._state.stream_count()
        places = places_of(streams, count, may_add=True)
        self._state = self._state and self._state.picked(places)

    def stateless(self) -> "VideoStep":
        """The same work for one frame at a time, as a module that is handed its state.

        Start with `state = step.initial_state(frame)`, and then call
        `result, state = step(frame, state)` for each frame, shaped `(..., C, H, W)`. The step can
        be compiled whole, exported, and captured in a CUDA graph.
        """
        return VideoStep(self)

    def forward(self, frames: Tensor, **overrides: Any) -> Tensor:
        self._check(frames)
        if frames.numel() == 0:
            Call(self, frames, overrides)  # for its checks
            return frames.clone()
        run: Run = self._run
        if overrides.get("cuda_graph", self.cuda_graph) is True:
            run = partial(self._replayer.run, self, self._run, self._estimated)
        elif not self.cuda_graph:
            self._replayer = Replayer()  # which frees any graph's memory
        # Only once it has succeeded, so that a call that fails can be made again.
        result, self._state, self._estimated = run(frames, self._state, overrides)
        return result

    def _run(self, frames: Tensor, state: StreamState | None, overrides: dict[str, Any]) -> Outcome:
        call, known = Call(self, frames, overrides), {} if state is None else self._estimated
        if state is None:
            state = StreamState.before((*frames.shape[:-4], *frames.shape[-3:]), 1, call.frames)
        # Autograd takes only copies of tensors that were made in inference mode.
        state = mapped(lambda x: x.to(call.frames.dtype, copy=torch.is_grad_enabled()), state)
        result, state, shapes = advanced(call, state, frames.shape[-4], partial(_rearranged, known))
        return result, mapped(Tensor.detach, state), shapes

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
                f"got {tuple(frames.shape)} on {frames.device}; call reset() to start another "
                "video, or select() to change the streams"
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
            overrides: Settings of the enhancer or of its method. Later calls may have others.
        """
        check_image(frame)
        with torch.no_grad(), full_precision(frame.device):
            call = Call(self.enhancer, torch.zeros_like(frame), overrides)
            count = call.estimate(call.picture(call.frames)).values.shape[-3]
            return StreamState.before(frame.shape, count, call.frames).tensors()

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
        require_fixed_size(frame, "the state and the search for motion are built for one size")
        call, before = Call(self.enhancer, frame, overrides), _unpacked(state, frame)

        def fitted(past: Smoothed, shapes: Shapes) -> Smoothed:
            if past.estimates.shape[-3] != max(sum(math.prod(x) for x in shapes.values()), 1):
                raise _wrong_state(frame)
            return past

        before = mapped(lambda x: x.to(call.frames.dtype), before)
        result, after, _ = advanced(call, before, 1, fitted)
        return result, after.tensors()


def _rearranged(known: Shapes, past: Smoothed, shapes: Shapes) -> Smoothed:
    """With the estimates that have these `shapes`. One that was not `known` starts afresh."""
    if list(shapes.items()) == list(known.items()):
        return past

    def rearranged(x: Tensor) -> Tensor:
        held = {
            name: part
            for name, part in by_name(x, known).items()
            if known[name] == shapes.get(name)
        }
        zeros = {
            name: x.new_zeros(len(x), math.prod(shape), 1, 1) for name, shape in shapes.items()
        }
        return torch.cat(list((zeros | held).values()) or [x[:, :1]], -3)

    return past._replace(estimates=rearranged(past.estimates), known=rearranged(past.known))


def _unpacked(state: Sequence[Tensor], frame: Tensor) -> StreamState:
    """The number of its estimates is not known yet, and is checked later."""
    given = list(state) if isinstance(state, (tuple, list)) else []
    if len(given) != len(StreamState.shapes(frame.shape, 1)) or not all(
        isinstance(x, Tensor) and x.ndim == frame.ndim and x.device == frame.device for x in given
    ):
        raise _wrong_state(frame)
    unpacked = StreamState.of(given)
    count = unpacked.smoothed.estimates.shape[-3]
    if [tuple(x.shape) for x in given] != StreamState.shapes(frame.shape, count):
        raise _wrong_state(frame)
    return unpacked


def _wrong_state(frame: Tensor) -> ValueError:
    return ValueError(
        f"expected the state of frames shaped {tuple(frame.shape)} on {frame.device}, and of "
        "the same method; start from step.initial_state(frame), and pass on each new state"
    )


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
