"""Compiling a stage once, for every batch, height and width."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._runtime.entry import with_own_code
from lowlight_torch._runtime.modes import STAGE
from lowlight_torch._runtime.shortcut import Compiled, sizes

_failed_devices: set[str] = set()


def call_compiled(
    function: Callable[..., Any], planes: Sequence[Tensor], settings: dict[str, Any]
) -> Any:
    """`function(*planes, **settings)`, by code that is compiled on first use."""
    halves = ((size + 1) // 2 for size in planes[0].shape[-2:])
    return bound(with_halves, function, planes, settings)(*halves)


def with_halves(function: Callable[..., Any], planes: Sequence[Tensor], halves: Tensor) -> Any:
    """The compiler is far quicker with the next level's size as symbols than as quotients."""
    STAGE.halves = tuple(zip(planes[0].shape[-2:], halves.shape[-2:], strict=True))
    try:
        return function(*planes)
    finally:
        STAGE.halves = ()


def bound(
    schedule: Callable[..., Any],
    function: Callable[..., Any],
    planes: Sequence[Tensor],
    settings: dict[str, Any],
) -> Callable[..., Any]:
    """From numbers, to the compiled `schedule(function with settings, planes, their sizes)`."""
    # A float is passed as a tensor, so that one graph serves all values. Maths may skip work at 1.
    given = {
        name: planes[0].new_full((), value) if isinstance(value, float) and value != 1 else value
        for name, value in settings.items()
    }
    names = tuple(name for name, value in given.items() if isinstance(value, Tensor))
    constants = tuple(item for item in given.items() if item[0] not in names)
    tensors = [x.contiguous() for x in (*planes, *(given[name] for name in names))]
    kind = (torch.is_grad_enabled(), *map(_kind, tensors))
    compiled = _compiled(schedule, function, names, constants, kind)
    device = planes[0].device.type

    def call(*numbers: int) -> Any:
        from torch._dynamo.exc import BackendCompilerFailed

        with STAGE.on():
            try:
                if device not in _failed_devices:
                    return compiled(numbers, tensors)
            except BackendCompilerFailed as error:
                # The caller may have chosen a back end that needs no C++ compiler or Triton.
                _failed_devices.add(device)
                message = f"lowlight_torch runs uncompiled, since this failed: {error}"
                warnings.warn(message, stacklevel=1)
            return schedule(partial(function, **settings), tensors[: len(planes)], sizes(*numbers))

    return call


def _kind(x: Tensor) -> Hashable:
    return x.dtype, x.device, x.requires_grad, _binding(x.shape)


@lru_cache(maxsize=1024)
def _binding(shape: tuple[int, ...]) -> Hashable:
    return shape[1:-2], tuple(size == 1 for size in shape)


@cache
def _compiled(
    schedule: Callable[..., Any],
    function: Callable[..., Any],
    names: tuple[str, ...],
    constants: tuple[tuple[str, Any], ...],
    kind: Hashable,
) -> Compiled:
    """One compiled function for each `kind`, so that none meets the limit on recompiling."""

    # The compiler runs this on stand-in tensors, as ordinary Python, and reads no bytecode.
    @torch.compiler.allow_in_graph
    def traced(sizes: Tensor, *tensors: Tensor) -> Any:
        count = len(tensors) - len(names)
        settings = dict(zip(names, tensors[count:], strict=True), **dict(constants))
        return schedule(partial(function, **settings), tensors[:count], sizes)

    def call(*tensors: Tensor) -> Any:
        return traced(*tensors)

    return Compiled(with_own_code(call, function.__name__))
