"""Compiling a stage once, for every batch, height and width."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import FUSING, is_accelerator
from lowlight_torch._runtime.torch_internals import of_any_size
from lowlight_torch._runtime.tracing import with_own_code

# A CUDA graph of a stage, which the environment can ask for, would nest in the caller's.
_OPTIONS: dict[str, Any] = {"triton.cudagraphs": False}
_CPU_OPTIONS: dict[str, Any] = {
    "assert_indirect_indexing": False,  # Our indices are in range.
    "cpp.enable_loop_tail_vec": False,  # A row's last few pixels are quicker one by one.
    # Computing a value again is cheaper than another pass over memory.
    "realize_acc_reads_threshold": 40,
    "realize_opcount_threshold": 150,
}
_failed_devices: set[str] = set()


def call_compiled(
    function: Callable[..., Any], planes: Sequence[Tensor], settings: dict[str, Any]
) -> Any:
    """`function(*planes, **settings)`, by code that is compiled on first use."""
    halves = ((size + 1) // 2 for size in planes[0].shape[-2:])
    return bound(with_halves, function, planes, settings)(*halves)


def with_halves(function: Callable[..., Any], planes: Sequence[Tensor], halves: Tensor) -> Any:
    """The compiler is far quicker with the next level's size as symbols than as quotients."""
    with FUSING.on(tuple(zip(planes[0].shape[-2:], halves.shape[-2:], strict=True))):
        return function(*planes)


def bound(
    schedule: Callable[..., Any],
    function: Callable[..., Any],
    planes: Sequence[Tensor],
    settings: dict[str, Any],
) -> Callable[..., Any]:
    """From numbers, to the compiled `schedule(function with settings, planes, their sizes)`."""
    first, device = planes[0], planes[0].device.type
    # A float is passed as a tensor, so that one graph serves all values. Maths may skip work at 1.
    given = {
        name: first.new_full((), value) if isinstance(value, float) and value != 1 else value
        for name, value in settings.items()
    }
    names = tuple(name for name, value in given.items() if isinstance(value, Tensor))
    constants = tuple(item for item in given.items() if item[0] not in names)
    tensors = [_of_any_image(x) for x in (*planes, *(given[name] for name in names))]
    key = schedule, function, names, constants, is_accelerator(first)
    kind = (torch.is_grad_enabled(), *map(_kind, tensors))

    def call(*numbers: int) -> Any:
        sizes, failure = _as_shape(numbers), None
        if device not in _failed_devices:
            try:
                with FUSING.on():
                    return _compiled(*key, kind)(sizes, *tensors)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # There may be no C++ compiler, or no Triton for this GPU.
                failure = f"lowlight_torch runs uncompiled, since this failed: {error}"
        result = schedule(partial(function, **settings), tensors[: len(planes)], sizes)
        if failure:  # Only now is it known that the fault was the compiler's.
            _failed_devices.add(device)
            warnings.warn(failure, stacklevel=1)
        return result

    return call


def _of_any_image(x: Tensor) -> Tensor:
    """Only the numbers of channels and of exposures bind."""
    return of_any_size(x.contiguous(), [0, x.ndim - 2, x.ndim - 1] if x.ndim > 1 else [0] * x.ndim)


def _as_shape(numbers: Sequence[int]) -> Tensor:
    """Whole numbers from 2 up, as a shape after an empty dimension: the compiler sees symbols."""
    # Plain strides are products of the numbers, and would overflow on a large photo.
    x = torch.empty_strided((0, *numbers), [0] * (1 + len(numbers)), device="cpu")
    return of_any_size(x, list(range(1, x.ndim)))


def _kind(x: Tensor) -> Hashable:
    return x.dtype, x.device, x.requires_grad, x.shape[1:-2], *[size == 1 for size in x.shape]


@cache
def _compiled(
    schedule: Callable[..., Any],
    function: Callable[..., Any],
    names: tuple[str, ...],
    constants: tuple[tuple[str, Any], ...],
    for_accelerator: bool,
    kind: Hashable,
) -> Callable[..., Any]:
    """One compiled function for each `kind`, so that none meets the limit on recompiling."""

    @torch.compiler.allow_in_graph
    def traced(sizes: Tensor, *tensors: Tensor) -> Any:
        count = len(tensors) - len(names)
        settings = dict(zip(names, tensors[count:], strict=True), **dict(constants))
        return schedule(partial(function, **settings), tensors[:count], sizes)

    def call(*tensors: Tensor) -> Any:
        return traced(*tensors)

    options = _OPTIONS if for_accelerator else _OPTIONS | _CPU_OPTIONS
    return torch.compile(with_own_code(call, function.__name__), options=options)
