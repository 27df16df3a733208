"""The kinds of setting that methods take: how each is checked, and made ready for the maths."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import torch
from torch import Tensor

from lowlight_torch._runtime import Setting
from lowlight_torch._runtime.pointwise import clamp_setting


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(have == 1 or have == need for have, need in pairs)


class Kind:
    """What a setting may be."""

    def check(self, name: str, value: Any) -> None:
        raise NotImplementedError

    def prepare(self, name: str, value: Any, image: Tensor) -> Any:
        """The value as the maths takes it, beside the flattened batch of `image`."""
        return value


@dataclass(frozen=True)
class Real(Kind):
    """A float, or a tensor with one value or one per image, which is held inside the range.

    An optional one is estimated if it is None. `usual`, or else `low`, then stands for its default
    where a number is needed.
    """

    low: float
    high: float
    optional: bool = False
    usual: float | None = None

    def check(self, name: str, value: Any) -> None:
        if value is None and self.optional:
            return
        if isinstance(value, Tensor):
            if value.is_complex():
                raise TypeError(f"{name} must be real, got a {value.dtype} tensor")
        elif isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
            raise TypeError(f"{name} must be a number or a tensor, got {value!r}")
        elif not self.low <= value <= self.high:  # type: ignore[operator]
            raise ValueError(f"{name} must lie in [{self.low:g}, {self.high:g}], got {value}")

    def prepare(self, name: str, value: Any, image: Tensor) -> Any:
        """A float, or a `(B, 1, 1, 1)` tensor."""
        if not isinstance(value, Tensor):
            return value if value is None else float(value)
        shape, leading = tuple(value.shape), image.shape[:-3]
        while value.ndim > len(leading) and value.shape[-1] == 1:
            value = value.squeeze(-1)
        if not broadcasts_to(value.shape, leading):
            raise ValueError(
                f"{name} must hold one value, or one per image, shaped {tuple(leading)}; "
                f"got shape {shape}"
            )
        dtype = torch.float64 if image.dtype == torch.float64 else torch.float32
        value = clamp_setting(value.to(image.device, dtype), self.low, self.high)
        return value.expand(leading).reshape(math.prod(leading), 1, 1, 1)


@dataclass(frozen=True)
class Count(Kind):
    """A whole number."""

    low: int
    optional: bool = False

    def check(self, name: str, value: Any) -> None:
        if value is None and self.optional:
            return
        if isinstance(value, bool) or not isinstance(value, int):
            raise TypeError(f"{name} must be an int, got {value!r}")
        if value < self.low:
            raise ValueError(f"{name} must be at least {self.low}, got {value}")


class Flag(Kind):
    """True or False."""

    def check(self, name: str, value: Any) -> None:
        if not isinstance(value, bool):
            raise TypeError(f"{name} must be True or False, got {value!r}")


class Hook(Kind):
    """A function or module from images to images, or None."""

    def check(self, name: str, value: Any) -> None:
        if value is not None and not callable(value):
            raise TypeError(f"{name} must be a function, a module or None, got {value!r}")


STRENGTH = Real(0, 2)

Strength = Annotated[Setting, STRENGTH]
Exponent = Annotated[Setting, Real(0, 4)]
Highlights = Annotated[Setting, Real(0, 1)]
Levels = Annotated[int | None, Count(1, optional=True)]
