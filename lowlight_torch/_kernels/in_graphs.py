"""A kernel in the caller's compiled graph: one operator, whose gradient rule stays outside it."""

from ast import literal_eval
from collections.abc import Callable, Sequence
from functools import cache
from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor


@cache
def load(name: str) -> Callable[..., Any]:
    """The function `FILE.FUNCTION` of this package."""
    return resolve_name(f"{__package__}.{name.replace('.', ':')}")


def as_operator(name: str, arguments: Sequence[Any]) -> Any:
    tensors: list[Tensor] = []
    ints: list[Any] = []

    def form(value: Any) -> Any:
        """What travels in the operator's lists, or else a constant or a function's name."""
        if isinstance(value, Tensor):
            tensors.append(value)
            return "tensor"
        if isinstance(value, torch.SymInt):
            ints.append(value)
            return "int"
        if isinstance(value, (tuple, list)):
            return tuple(map(form, value))
        if callable(value):
            return f"{value.__module__}:{value.__qualname__}"
        return float(value) if isinstance(value, torch.SymFloat) else value

    forms = repr(form(arguments))
    results = _operator(tensors, ints, forms, name)
    return results[0] if len(results) == 1 else tuple(results)


def _run(tensors: list[Tensor], ints: list[int], forms: str, name: str) -> list[Tensor]:
    values: dict[str, Any] = {"tensor": iter(tensors), "int": iter(ints)}

    def value(form: Any) -> Any:
        if isinstance(form, str):
            return next(values[form]) if form in values else resolve_name(form)
        return tuple(map(value, form)) if isinstance(form, tuple) else form

    results = load(name)(*value(_parsed(forms)))
    return [results] if isinstance(results, Tensor) else list(results)


_parsed = cache(literal_eval)
_operator = torch.library.custom_op("lowlight_torch::kernel", _run, mutates_args=())
_operator.register_fake(_run)  # On fake tensors, a kernel allocates its results and starts nothing.
