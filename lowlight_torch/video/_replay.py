"""Replaying an enhancer's calls as a CUDA graph, which spares the host all their launches.

A graph repeats work on fixed addresses, and none of the Python that chose that work. So the frames,
the state and the tensors among the keywords are copied into buffers of its own, and everything else
that a call depends on is its signature. A call is captured when its signature comes twice in a
row. Any other runs as usual, so a setting that changes with every frame costs no captures.
"""

import threading
import warnings
from collections.abc import Callable
from numbers import Number
from typing import Any

import torch
from torch import Tensor, cuda, nn

from lowlight_torch._contract.values import read_range
from lowlight_torch._runtime.modes import has_values, needs_gradient
from lowlight_torch.video._call import Shapes, validates
from lowlight_torch.video._state import StreamState, mapped

Outcome = tuple[Tensor, StreamState, Shapes]
Run = Callable[[Tensor, StreamState | None, dict[str, Any]], Outcome]

_CAPTURING = threading.Lock()  # PyTorch allows a process one capture at a time.


def has_graphs(frames: Tensor) -> bool:
    return frames.is_cuda


def _signature(enhancer: nn.Module, frames: Tensor, overrides: dict[str, Any]) -> Any:
    """What must stay the same for a graph to serve, or None if no graph can."""
    if not has_graphs(frames) or not has_values(frames):  # as in the caller's own graph
        return None
    held = [*enhancer.parameters(), *enhancer.buffers()]
    plain = [x for module in enhancer.modules() for x in _attributes(module)]
    held += [x for _, x in plain if isinstance(x, Tensor)]
    if needs_gradient(frames, *held, *overrides.values()):
        return None
    if any(x.device != frames.device for x in held):  # A graph cannot copy them from the host.
        return None
    kind = frames.device.type
    return (
        [_described(frames), frames.stride(-3) == 1],
        [torch.is_autocast_enabled(kind), torch.get_autocast_dtype(kind)],
        [(name, _described(x)) for name, x in (*plain, *overrides.items())],
        [(_described(x), x.data_ptr(), x.stride()) for x in held],
        list(enhancer.modules())[1:],
    )


def _attributes(module: nn.Module) -> list[tuple[str, Any]]:
    return [(name, x) for name, x in vars(module).items() if not name.startswith("_")]


def _described(x: Any) -> Any:
    """Numbers by their value, tensors by their kind, and all else by its identity."""
    if isinstance(x, Tensor):
        return x.shape, x.dtype, x.device
    if isinstance(x, list | tuple):
        return [_described(item) for item in x]
    return (type(x), x) if x is None or isinstance(x, Number | str) else _Same(x)


class _Same:
    """Equal only for the very same object, which it keeps from being replaced at its address."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other._value is self._value


class Replayer:
    """Holds an enhancer's graph, and no reference to the enhancer, so both are freed at once."""

    def __init__(self) -> None:
        self._last: Any = None  # the last call's signature, if it succeeded
        self._captured: Any = None  # that of the graph, or of the capture that failed
        self._graph: _Graph | None = None
        self._streams: dict[torch.device, cuda.Stream] = {}

    def run(
        self,
        enhancer: nn.Module,
        run: Run,
        estimated: Shapes,
        frames: Tensor,
        state: StreamState | None,
        overrides: dict[str, Any],
    ) -> Outcome:
        """What `run` gives. `estimated` are the state's estimates."""
        signature = _signature(enhancer, frames, overrides)
        signature = signature and (signature, list(estimated.items()))
        last, self._last = self._last, None
        unchecked = overrides | {"validate_args": False}
        if state is not None and signature and signature == last != self._captured:
            self._capture(signature, run, frames, state, unchecked)
        if state is None or self._graph is None or signature != self._captured:
            outcome = run(frames, state, overrides)
        else:
            if validates(enhancer, overrides) and frames.is_floating_point():
                read_range([frames], None, validate=True)  # A graph cannot raise.
            outcome = self._graph.replay(frames, state, unchecked)
        self._last = signature
        return outcome

    def _capture(
        self,
        signature: Any,
        run: Run,
        frames: Tensor,
        state: StreamState,
        overrides: dict[str, Any],
    ) -> None:
        self._graph, self._captured = None, signature  # The old graph's memory is freed first.
        if frames.device not in self._streams:
            self._streams[frames.device] = cuda.Stream(frames.device)
        try:
            self._graph = _Graph(run, frames, state, overrides, self._streams[frames.device])
        except RuntimeError as error:
            warnings.warn(
                "VideoEnhancer runs without its CUDA graph, since the call could not be captured. "
                f"cuda_graph=False hides this warning. {error!r}",
                stacklevel=1,
            )


class _Graph:
    """One call. Neither the warm-up nor the capture changes the state."""

    def __init__(
        self,
        run: Run,
        frames: Tensor,
        state: StreamState,
        overrides: dict[str, Any],
        stream: cuda.Stream,
    ) -> None:
        device, kind = frames.device, frames.device.type
        is_cast, cast_type = torch.is_autocast_enabled(kind), torch.get_autocast_dtype(kind)
        with (
            _CAPTURING,
            cuda.device(device),
            torch.inference_mode(False),  # Or only that mode could fill the buffers.
            torch.no_grad(),
            # Autocast's cached weights are freed when its block ends, and a replay would read them.
            torch.autocast(kind, cast_type, enabled=is_cast, cache_enabled=False),
        ):
            self._frames = frames.detach().clone()
            self._state: StreamState = mapped(torch.clone, state)
            given = {name: x for name, x in overrides.items() if isinstance(x, Tensor)}
            self._tensors = {name: x.detach().to(device, copy=True) for name, x in given.items()}
            arguments = self._frames, self._state, overrides | self._tensors
            self._graph = cuda.CUDAGraph()
            stream.wait_stream(cuda.current_stream())
            try:
                with cuda.stream(stream):  # It is left even if the capture's own block fails to.
                    run(*arguments)  # This builds the kernels, and the libraries' workspaces.
                    # Other threads may go on using the card, as the command's do.
                    with cuda.graph(self._graph, stream=stream, capture_error_mode="thread_local"):
                        self._result, after, self._shapes = run(*arguments)
                        mapped(Tensor.copy_, self._state, after)
            finally:
                cuda.current_stream().wait_stream(stream)

    def replay(self, frames: Tensor, state: StreamState, overrides: dict[str, Any]) -> Outcome:
        """The result is the caller's to keep. The state is overwritten by the next replay."""
        with torch.no_grad(), cuda.device(frames.device):
            self._frames.copy_(frames)
            for name, buffer in self._tensors.items():
                buffer.copy_(overrides[name])
            if state is not self._state:
                mapped(Tensor.copy_, self._state, state)
            self._graph.replay()
            return self._result.clone(), self._state, self._shapes
