"""The kinds of setting that methods take: how each is checked, and made ready for the maths."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import needs_gradient
from lowlight_torch._runtime.pointwise import Setting, clamp, widened
from lowlight_torch.ops.resampling import enlarged


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    if len(shape) > len(target):
        return False
    # Of one length, since the compiler of torch 2.9 cannot follow a `zip` that ends early.
    pairs = zip(shape, target[len(target) - len(shape) :], strict=True)
    return all(have == 1 or have == need for have, need in pairs)


def working_type(image: Tensor) -> torch.dtype:
    """The type in which an image is computed."""
    return torch.float64 if image.dtype == torch.float64 else torch.float32


def is_map(value: Setting) -> bool:
    """Whether a prepared setting varies within an image."""
    return isinstance(value, Tensor) and any(size != 1 for size in value.shape[1:])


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

    An optional one is estimated if it is None. `usual`, or else `low`, stands for a default that is
    None or has no gradient. A `local` one may also be a map: a tensor with as many dimensions as
    the image, which is enlarged to it. Only a `coloured` one's map may have the image's channels.
    """

    low: float
    high: float
    optional: bool = False
    usual: float | None = None
    local: bool = False
    coloured: bool = False
    takes_tensors: ClassVar[bool] = True

    def check(self, name: str, value: Any) -> None:
        if value is None and self.optional:
            return
        if isinstance(value, Tensor):
            if not self.takes_tensors:
                raise TypeError(f"{name} must be a number, got a tensor; it cannot be learned")
            if value.is_complex():
                raise TypeError(f"{name} must be real, got a {value.dtype} tensor")
        elif isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
            raise TypeError(f"{name} must be a number or a tensor, got {value!r}")
        elif not self.low <= value <= self.high:  # type: ignore[operator]
            raise ValueError(f"{name} must lie in [{self.low:g}, {self.high:g}], got {value}")

    def prepare(self, name: str, value: Any, image: Tensor) -> Any:
        """A float, a `(B, 1, 1, 1)` tensor, or a map of the image's height and width."""
        if not isinstance(value, Tensor):
            return value if value is None else float(value)
        leading, dtype = image.shape[:-3], working_type(image)
        value = self._with_image_dims(name, value, image)
        value = _in_range(value.to(image.device, dtype), self.low, self.high)
        value = value.expand(*leading, -1, -1, -1).reshape(math.prod(leading), *value.shape[-3:])
        return enlarged(value, *image.shape[-2:]) if is_map(value) else value

    def _with_image_dims(self, name: str, value: Tensor, image: Tensor) -> Tensor:
        shape, leading = tuple(value.shape), tuple(image.shape[:-3])
        channels = image.shape[-3] if self.coloured else 1
        if self.local and value.ndim == image.ndim:
            if broadcasts_to(shape[:-2], (*leading, channels)) and 0 not in shape[-2:]:
                return value
        else:
            while value.ndim > len(leading) and value.shape[-1] == 1:
                value = value.squeeze(-1)
            if broadcasts_to(value.shape, leading):
                return value[..., None, None, None]
        dims = ", ".join(map(str, (*leading, 1 if channels == 1 else f"1 or {channels}", "h, w")))
        maps = f", or be a map shaped ({dims})" if self.local else ""
        raise ValueError(
            f"{name} must hold one value, or one per image, shaped {leading}{maps}; "
            f"got shape {shape}"
        )


def _in_range(x: Tensor, low: float, high: float) -> Tensor:
    """`clamp`, but a value outside gets the gradient at the bound if descent leads back inside."""
    return _InRange.apply(x, low, high) if needs_gradient(x) else clamp(x, low, high)


class _InRange(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, low: float, high: float) -> Tensor:
        return clamp(x, low, high)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, low, high = inputs
        ctx.bounds = widened(low, high, x.dtype)
        ctx.save_for_backward(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (x,), (low, high) = ctx.saved_tensors, ctx.bounds
        leads_away = ((x < low) & (grad > 0)) | ((x > high) & (grad < 0))
        return grad.masked_fill(leads_away, 0), None, None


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


STRENGTH = Real(0, 2, local=True, coloured=True)

Strength = Annotated[Setting, STRENGTH]
Exponent = Annotated[Setting, Real(0, 4)]
Highlights = Annotated[Setting, Real(0, 1)]
Levels = Annotated[int | None, Count(1, optional=True)]
