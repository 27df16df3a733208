"""Compiling a stage once, for every batch, height and width."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._runtime.entry import with_own_code
from lowlight_torch._runtime.modes import STAGE

_OPTIONS: dict[str, Any] = {
    "assert_indirect_indexing": False,  # Indices are in range by construction.
    "cpp.enable_floating_point_contract_flag": "fast",  # Fused multiply-adds, as on a GPU.
    # These cost compile time, and gain nothing on stencils.
    "pattern_matcher": False,
    "cpp.enable_loop_tail_vec": False,
}
_failed_devices: set[str] = set()


def call_compiled(
    function: Callable[..., Any], planes: Sequence[Tensor], settings: dict[str, Any]
) -> Any:
    """`function(*planes, **settings)`, by code that is compiled on first use."""
    halves = sizes(*((size + 1) // 2 for size in planes[0].shape[-2:]))
    return bound(with_halves, function, planes, settings)(halves)


def with_halves(function: Callable[..., Any], planes: Sequence[Tensor], halves: Tensor) -> Any:
    """The compiler is far quicker with the next level's size as symbols than as quotients."""
    STAGE.halves = tuple(zip(planes[0].shape[-2:], halves.shape[-2:], strict=True))
    try:
        return function(*planes)
    finally:
        STAGE.halves = ()


def sizes(*numbers: int) -> Tensor:
    """Whole numbers from 2 up, as a shape after an empty dimension: the compiler sees symbols."""
    x = torch.empty(0, *numbers, device="cpu")
    torch._dynamo.maybe_mark_dynamic(x, list(range(1, x.ndim)))
    return x


def bound(
    schedule: Callable[..., Any],
    function: Callable[..., Any],
    planes: Sequence[Tensor],
    settings: dict[str, Any],
) -> Callable[[Tensor], Any]:
    """From `sizes`, to the compiled `schedule(function with its settings, planes, sizes)`."""
    # A float is passed as a tensor, so that one graph serves all values. Maths may skip work at 1.
    given = {
        name: planes[0].new_full((), value) if isinstance(value, float) and value != 1 else value
        for name, value in settings.items()
    }
    names = tuple(name for name, value in given.items() if isinstance(value, Tensor))
    constants = tuple(item for item in given.items() if item[0] not in names)
    tensors = [_of_any_size(x) for x in (*planes, *(given[name] for name in names))]
    kind = (torch.is_grad_enabled(), *map(_kind, tensors))
    compiled = _compiled(schedule, function, names, constants, kind)
    device = planes[0].device.type

    def call(sizes: Tensor) -> Any:
        from torch._dynamo.exc import BackendCompilerFailed

        with STAGE.on():
            try:
                if device not in _failed_devices:
                    return compiled(sizes, *tensors)
            except BackendCompilerFailed as error:
                # The caller may have chosen a back end that needs no C++ compiler or Triton.
                _failed_devices.add(device)
                message = f"lowlight_torch runs uncompiled, since this failed: {error}"
                warnings.warn(message, stacklevel=1)
            return schedule(partial(function, **settings), tensors[: len(planes)], sizes)

    return call


def _of_any_size(x: Tensor) -> Tensor:
    """An alias with plain strides, of which only the numbers of channels and exposures bind."""
    x = torch.ops.aten._unsafe_view.default(x.contiguous().view(-1), x.shape)  # A base would bind.
    for dim in {0, x.ndim - 2, x.ndim - 1} if x.ndim > 1 else range(x.ndim):
        torch._dynamo.maybe_mark_dynamic(x, dim)
    return x


def _kind(x: Tensor) -> Hashable:
    return x.dtype, x.device, x.requires_grad, x.shape[1:-2], tuple(size == 1 for size in x.shape)


@cache
def _compiled(
    schedule: Callable[..., Any],
    function: Callable[..., Any],
    names: tuple[str, ...],
    constants: tuple[tuple[str, Any], ...],
    kind: Hashable,
) -> Callable[..., Any]:
    """One compiled function for each `kind`, so that none meets the limit on recompiling."""

    # The compiler runs this on stand-in tensors, as ordinary Python, and reads no bytecode.
    @torch.compiler.allow_in_graph
    def traced(sizes: Tensor, *tensors: Tensor) -> Any:
        count = len(tensors) - len(names)
        settings = dict(zip(names, tensors[count:], strict=True), **dict(constants))
        return schedule(partial(function, **settings), tensors[:count], sizes)

    def call(*tensors: Tensor) -> Any:
        return traced(*tensors)

    return torch.compile(with_own_code(call, function.__name__), options=_OPTIONS)
