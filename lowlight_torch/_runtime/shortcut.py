"""Calling compiled code directly, once `torch.compile` has chosen it for some shapes.

Preparing and checking the arguments takes longer than a small stage, of which the solver calls
dozens.
"""

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import is_
from typing import Any

import torch
from torch import Tensor


class _LastCall(threading.local):
    """Compiled code, what it was given, and what it returned."""

    record: tuple[Callable[..., Any], Sequence[Any], Sequence[Tensor]] | None = None


_LAST = _LastCall()


class _Backend:
    """Inductor, with each call recorded. `torch.compiler.reset` calls `reset`."""

    def __init__(self, reset: Callable[[], None]) -> None:
        self.reset = reset

    def __call__(self, graph: torch.fx.GraphModule, inputs: list[Any]) -> Callable[..., Any]:
        from lowlight_torch._runtime.inductor import compile_graph

        code = compile_graph(graph, inputs)

        def recorded(*arguments: Any) -> Any:
            outputs = code(*arguments)
            _LAST.record = code, arguments, outputs
            return outputs

        return recorded


def sizes(*numbers: int) -> Tensor:
    """Whole numbers from 2 up, as a shape after an empty dimension: the compiler sees symbols."""
    # Plain strides are products of the numbers, and would overflow on a large photo.
    x = torch.empty_strided((0, *numbers), [0] * (1 + len(numbers)), device="cpu")
    torch._dynamo.maybe_mark_dynamic(x, list(range(1, x.ndim)))
    return x


class Compiled:
    """`function(sizes(*numbers), *tensors)`, for contiguous tensors that vary in shape alone."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._checked: Callable[..., Any] | None = None
        # For each call's shapes, a list that holds its shortcut once there is one.
        self._by_shapes: Any = lru_cache(1024)(lambda *_: [])

    def _reset(self) -> None:
        self._checked = None
        self._by_shapes.cache_clear()

    def __call__(self, numbers: tuple[int, ...], tensors: Sequence[Tensor]) -> Any:
        state = torch.get_num_threads(), torch.are_deterministic_algorithms_enabled()
        known = self._by_shapes(numbers, state, *[x.shape for x in tensors])
        if known:
            return known[0](tensors)
        checked = self._checked or torch.compile(self._function, backend=_Backend(self._reset))
        self._checked, aliases = checked, [_of_any_size(x) for x in tensors]
        try:
            result = checked(sizes(*numbers), *aliases)
            known.extend(_shortcuts(aliases, result))
        finally:
            _LAST.record = None
        return result


def _of_any_size(x: Tensor) -> Tensor:
    """An alias with plain strides, of which only the numbers of channels and exposures bind."""
    x = torch.ops.aten._unsafe_view.default(x.view(-1), x.shape)  # A base would bind.
    for dim in {0, x.ndim - 2, x.ndim - 1} if x.ndim > 1 else range(x.ndim):
        torch._dynamo.maybe_mark_dynamic(x, dim)
    return x


def _shortcuts(tensors: Sequence[Tensor], result: Any) -> list[Callable[..., Any]]:
    """The last call as a function of other tensors, if the compiled code was all of it."""
    if _LAST.record is None:
        return []
    code, arguments, outputs = _LAST.record
    is_one = isinstance(result, Tensor)
    results = [result] if is_one else result
    places = {id(x): place for place, x in enumerate(tensors)}
    # The other arguments are sizes.
    recipe = [(places[id(x)], None) if id(x) in places else (None, x) for x in arguments]
    is_whole = len(outputs) == len(results) and all(map(is_, outputs, results))
    if not is_whole or any(isinstance(x, Tensor) and x.numel() for _, x in recipe):
        return []

    def shortcut(tensors: Sequence[Tensor]) -> Any:
        outputs = code(*[x if place is None else tensors[place] for place, x in recipe])
        return outputs[0] if is_one else tuple(outputs)

    return [shortcut]
