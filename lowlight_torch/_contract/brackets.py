"""The boundary of the layers that take a bracket and give a bracket.

Behind it, the maths sees `(B, N, C, H, W)` floats in [0, 1], which it must not modify, a reference
as None, an index or `(B,)`, and transforms as None or `(B, N, 3, 3)`. It returns a fresh tensor.
"""

import inspect
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from lowlight_torch._contract.boundary import Bracket, Contract, exposures_of
from lowlight_torch._contract.images import check_alike, check_image, from_float, to_floats
from lowlight_torch._contract.settings import Kind, Real
from lowlight_torch._runtime import sealed
from lowlight_torch._runtime.entry import fx_tracer, traced_at_one_size, with_own_code
from lowlight_torch._runtime.modes import full_precision, is_compiling

F = TypeVar("F", bound=Callable[..., Any])


class Reference(Kind):
    """An index into the bracket, or a tensor with one or one per bracket, held inside the range."""

    usual = low = 0

    def check(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor):
            if value.is_floating_point() or value.is_complex() or value.dtype == torch.bool:
                raise TypeError(
                    f"{name} must hold indices, got a {value.dtype} tensor; use .long()"
                )
        elif isinstance(value, bool) or not (value is None or isinstance(value, int)):
            raise TypeError(f"{name} must be the index of an exposure, or None, got {value!r}")

    def prepare(self, name: str, value: Any, image: Tensor) -> int | Tensor | None:
        leading, count = image.shape[:-4], image.shape[-4]
        if value is None:
            return None
        if isinstance(value, Tensor):
            index = _one_per_bracket(name, value, leading, ()).to(image.device, torch.long)
            return index.clamp(-count, count - 1).remainder(count)
        if not -count <= value < count:
            raise ValueError(
                f"{name} must be the index of one of the {count} exposures, 0 to {count - 1}, "
                f"got {value}"
            )
        return value % count


class Transforms(Kind):
    """A 3x3 matrix for each exposure, the same for every bracket or its own."""

    usual = low = 0

    def check(self, name: str, value: Any) -> None:
        if value is None:
            return
        if not isinstance(value, Tensor) or not value.is_floating_point():
            got = f"a {value.dtype} tensor" if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(
                f"{name} must be a float tensor or None, got {got}; "
                "pass estimates on as keywords: layer(bracket, **estimates)"
            )
        if value.ndim < 3 or value.shape[-2:] != (3, 3):
            raise ValueError(
                f"{name} must be shaped (..., N, 3, 3), got {tuple(value.shape)}; "
                "stack a matrix for each exposure"
            )

    def prepare(self, name: str, value: Any, image: Tensor) -> Tensor | None:
        if value is None:
            return None
        matrices = _one_per_bracket(name, value, image.shape[:-4], (image.shape[-4], 3, 3))
        dtype = torch.float64 if image.dtype == torch.float64 else torch.float32
        return matrices.to(image.device, dtype)


class Threshold(Real):
    """A number that only decides, so that a tensor could get no gradient."""

    def check(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor):
            raise TypeError(f"{name} must be a number, got a tensor; it cannot be learned")
        super().check(name, value)


_CONTRACT = Contract(
    reference=Reference(), transforms=Transforms(), tolerance=Threshold(0, math.inf)
)


def bracket_layer(maths: F) -> F:
    """Put the boundary around `maths`, whose signature and docstring are the public ones."""
    _, *keywords = inspect.signature(maths).parameters.values()
    defaults = {keyword.name: keyword.default for keyword in keywords}

    @sealed(like=lambda stacked, *_: stacked)
    @wraps(maths)
    def compute(stacked: Tensor, *values: Any) -> Tensor:
        result = _on_floats(maths, stacked, dict(zip(defaults, values, strict=True)))
        return from_float(result, stacked.dtype).reshape(stacked.shape)

    @wraps(maths)
    def function(bracket: Bracket, **settings: Any) -> Bracket:
        if tracer := fx_tracer([bracket, *settings.values()]):
            return tracer.create_proxy("call_function", function, (bracket,), settings)
        if any(name not in defaults for name in settings):
            raise TypeError(
                f"{maths.__name__}() has the keywords {', '.join(defaults)}; got {list(settings)}"
            )
        with traced_at_one_size(_stacked(bracket)) as stacked:
            result = compute(stacked, *_prepared(stacked, {**defaults, **settings}).values())
        return result if isinstance(bracket, Tensor) else list(result.unbind(-4))

    vars(function).update(contract=_CONTRACT)
    return cast(F, with_own_code(function, maths.__name__))


def estimate_on_bracket(
    maths: Callable[..., dict[str, Tensor]], bracket: Bracket, settings: dict[str, Any]
) -> dict[str, Tensor]:
    """Call `maths(bracket, **settings)`, and give each estimate the leading dimensions."""
    stacked = _stacked(bracket)
    estimates = _on_floats(maths, stacked, _prepared(stacked, settings))
    return {name: x.reshape(stacked.shape[:-4] + x.shape[1:]) for name, x in estimates.items()}


def _prepared(stacked: Tensor, settings: dict[str, Any]) -> dict[str, Any]:
    _CONTRACT.check(settings)
    prepared = {key: _CONTRACT.kinds[key].prepare(key, x, stacked) for key, x in settings.items()}
    return {**prepared, "validate_args": False} if is_compiling(stacked) else prepared


def _on_floats(maths: Callable[..., Any], stacked: Tensor, settings: dict[str, Any]) -> Any:
    (floats,) = to_floats([stacked], settings.pop("validate_args"))
    batch = floats.reshape(math.prod(stacked.shape[:-4]), *stacked.shape[-4:])
    with full_precision(batch.device):
        return maths(batch, **settings)


def _stacked(bracket: Bracket) -> Tensor:
    exposures = exposures_of(bracket)
    if isinstance(bracket, Tensor):
        return bracket
    for exposure in exposures:
        check_image(exposure)
    check_alike(exposures, "exposures")
    return torch.stack(list(exposures), -4)


def _one_per_bracket(
    name: str, value: Tensor, leading: torch.Size, each: tuple[int, ...]
) -> Tensor:
    own = value.ndim - len(each)
    pairs = zip(reversed(value.shape[:own]), reversed(leading), strict=False)
    fits = own <= len(leading) and all(have == 1 or have == need for have, need in pairs)
    if not fits or value.shape[own:] != each:
        raise ValueError(
            f"{name} must be shaped {each} for all brackets, or {(*leading, *each)} for one per "
            f"bracket; got shape {tuple(value.shape)}"
        )
    return value.expand((*leading, *each)).reshape(math.prod(leading), *each)
