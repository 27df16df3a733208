"""What the augmentations' constructors take: numbers, ranges and methods."""

import numbers
from collections.abc import Callable
from typing import Any

from torch import nn

from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch._contract.settings import Flag, Kind, Real

Range = float | tuple[float, float]


def checked_number(name: str, value: Any, kind: Kind) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    kind.check(name, value)
    return float(value)


def checked_range(name: str, value: Range | None, kind: Kind) -> tuple[float, float] | None:
    if value is None and isinstance(kind, Real) and kind.optional:
        return None
    ends = value if isinstance(value, list | tuple) else (value, value)
    if len(ends) != 2:
        raise ValueError(f"{name} must be a number or a (low, high) pair, got {value!r}")
    low, high = (checked_number(name, end, kind) for end in ends)
    if low > high:
        raise ValueError(f"{name} must be a (low, high) pair with low <= high, got {value!r}")
    return low, high


def checked_flag(name: str, value: Any) -> bool:
    Flag().check(name, value)
    return value


def checked_methods(methods: Any) -> list[str | nn.Module]:
    if not isinstance(methods, list | tuple | nn.ModuleList):
        raise TypeError(f"methods must be a list of names or modules, got {methods!r}")
    if len(methods) == 0:
        raise ValueError("methods must hold at least one name or module, got none")
    return list(methods)


def check_single_image_module(module: object) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"expected a module such as ll.BIMEF(), got {module!r}")
    for entry in METHODS.values():
        if entry.takes != "image" and isinstance(module, entry.load()):
            raise TypeError(
                f"expected a method for single images, got {entry.class_name}, which fuses several"
            )


def checked_probability(p: float) -> float:
    return checked_number("p", p, Real(0, 1))


def method_module(method: str | nn.Module, validate_args: bool) -> nn.Module:
    if not isinstance(method, str):
        check_single_image_module(method)
        return method
    if method not in SINGLE_IMAGE_METHODS:
        raise ValueError(f"expected one of {', '.join(SINGLE_IMAGE_METHODS)}, got {method!r}")
    build: Callable[..., nn.Module] = METHODS[method].load()
    return build(validate_args=validate_args)
