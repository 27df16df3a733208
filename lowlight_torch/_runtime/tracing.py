"""What a public function does on entry, so that tracers and half types get the right answer."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import reduce, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import Switch, full_precision

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_HALVES = (torch.float16, torch.bfloat16)
_TIED = Switch()


def op(function: F) -> F:
    """Mark a public building block: it computes in float32 at least, and is safe to trace."""

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        values = _leaves([*args, *kwargs.values()])
        if tracer := fx_tracer(values):
            return tracer.create_proxy("call_function", run, args, kwargs)
        tensors = [x for x in values if isinstance(x, Tensor)]
        if not tensors:
            return function(*args, **kwargs)
        with (
            traced_at_one_size((args, kwargs)) as (args, kwargs),
            full_precision(tensors[0].device),
        ):
            if not any(x.dtype in _HALVES for x in tensors):
                return function(*args, **kwargs)
            result = function(*_mapped(_widened, args), **_mapped(_widened, kwargs))
        dtype = reduce(torch.promote_types, [x.dtype for x in tensors if x.ndim], tensors[0].dtype)
        return _mapped(lambda x: x.to(dtype), result)

    return cast(F, with_own_code(run, function.__name__))


def with_own_code(wrapper: F, name: str) -> F:
    """`torch.compile` caches by code object, and would run out of entries on a shared one."""
    wrapper.__code__ = wrapper.__code__.replace(co_name=name)
    return wrapper


def fx_tracer(values: Any) -> Any:
    """The tracer, if `torch.fx` made any of these values."""
    tracers = [x.tracer for x in _leaves(values) if isinstance(x, torch.fx.Proxy)]
    return tracers[0] if tracers else None


def traced_at_one_size(values: T) -> AbstractContextManager[T]:
    """Under `torch.jit.trace`, tie the tensors among `values` to their height and width.

    A trace keeps the decisions that Python made on the size. With the inputs tied it raises at any
    other, so its warnings about those decisions are moot.
    """
    return _tying(values) if torch.jit.is_tracing() and not _TIED.is_on else nullcontext(values)


@contextmanager
def _tying(values: T) -> Iterator[T]:
    def tied(x: Tensor) -> Tensor:
        for dim in (-2, -1) if x.ndim > 1 else ():
            x = x.split([int(x.shape[dim]), 0], dim)[0]
        return x

    # `catch_warnings` would silence other threads, and undo what they change meanwhile.
    filters: Any = warnings.filters
    ours = ("ignore", None, torch.jit.TracerWarning, re.compile(r"lowlight_torch\."), 0)
    filters.insert(0, ours)
    try:
        with _TIED.on():
            yield _mapped(tied, values)
    finally:
        with suppress(ValueError):
            filters.remove(ours)


def _widened(x: Tensor) -> Tensor:
    return x.float() if x.dtype in _HALVES else x


def _leaves(values: Any) -> list[Any]:
    return [x for value in values for x in (value if isinstance(value, (list, tuple)) else [value])]


def _mapped(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(function, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_mapped(function, item) for item in value)
    return function(value) if isinstance(value, Tensor) else value
