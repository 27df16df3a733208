"""A kernel in the caller's compiled graph: one operator, whose gradient rule stays outside it."""

from ast import literal_eval
from collections.abc import Callable, Iterator, Sequence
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
    lists: dict[str, list[Any]] = {"tensor": [], "int": []}
    forms = repr(_form(arguments, lists))
    results = _operator(lists["tensor"], lists["int"], forms, name)
    return results[0] if len(results) == 1 else tuple(results)


def _form(value: Any, lists: dict[str, list[Any]]) -> Any:
    """The list in which the value travels, or else a constant or a function's name."""
    if isinstance(value, Tensor | torch.SymInt):
        lists[kind := "tensor" if isinstance(value, Tensor) else "int"].append(value)
        return kind
    if isinstance(value, tuple | list):
        return tuple(_form(x, lists) for x in value)
    if callable(value):
        return f"{value.__module__}:{value.__qualname__}"
    return float(value) if isinstance(value, torch.SymFloat) else value


def _value(form: Any, lists: dict[str, Iterator[Any]]) -> Any:
    if isinstance(form, str):
        return next(lists[form]) if form in lists else resolve_name(form)
    return tuple(_value(x, lists) for x in form) if isinstance(form, tuple) else form


def _run(tensors: list[Tensor], ints: list[int], forms: str, name: str) -> list[Tensor]:
    results = load(name)(*_value(_parsed(forms), {"tensor": iter(tensors), "int": iter(ints)}))
    return [results] if isinstance(results, Tensor) else list(results)


_parsed = cache(literal_eval)
_operator = torch.library.custom_op("lowlight_torch::kernel", _run, mutates_args=())
_operator.register_fake(_run)  # On fake tensors, a kernel allocates its results and starts nothing.
