"""The contract of the layers that follow one exposure of a bracket or a burst.

Behind it, the maths sees `(B, N, C, H, W)` floats in [0, 1], which it must not modify, a reference
as None, an index or `(B,)`, and transforms as None or `(B, N, 3, 3)`. It returns a fresh tensor.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from lowlight_torch._contract.boundary import FusionContract
from lowlight_torch._contract.function import under_contract
from lowlight_torch._contract.images import from_float
from lowlight_torch._contract.settings import Kind, Real, broadcasts_to, working_type
from lowlight_torch._contract.values import with_nan
from lowlight_torch._runtime import Setting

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
        return matrices.to(image.device, working_type(image))


class Threshold(Real):
    """A number that only decides, so that a tensor could get no gradient."""

    takes_tensors = False


class _BurstContract(FusionContract):
    """Grey stays one channel, and the maths answers for its own range."""

    def _entered(
        self, inputs: Sequence[Any], settings: dict[str, Any]
    ) -> tuple[Tensor, list[Tensor], dict[str, Any]]:
        stacked, batches, prepared = super()._entered(inputs, settings)
        return self.like_result(stacked), batches, prepared

    def _checked(self, inputs: Sequence[Any]) -> tuple[Tensor, Sequence[Tensor]]:
        """Settings are prepared beside the whole stack, since they count its exposures."""
        (stacked,) = super()._checked(inputs)[1]
        return stacked, [stacked]

    def _for_maths(self, floats: Tensor) -> Tensor:
        return floats

    def _finished(self, result: Tensor, image: Tensor, strength: Setting, like: Tensor) -> Tensor:
        return from_float(result, like.dtype)

    def _shaped(self, estimate: Any, batch: Tensor, like: Tensor, nans: Tensor | None) -> Tensor:
        return with_nan(estimate, nans).reshape(like.shape[:-3] + estimate.shape[1:])


class _BracketContract(_BurstContract):
    """The contract of a layer that takes several images of a scene, and gives as many back."""

    def like_result(self, given: Tensor) -> Tensor:
        return given

    def _in_form_of(self, given: Any, like: Tensor, result: Tensor) -> Any:
        return result if isinstance(given, Tensor) else list(result.unbind(-4))

    def _shaped(self, estimate: Any, batch: Tensor, like: Tensor, nans: Tensor | None) -> Tensor:
        return super()._shaped(estimate, batch, like.select(-4, 0), nans)


def bracket_layer(maths: F) -> F:
    """Put the boundary around `maths`, whose signature and docstring are the public ones."""
    kinds = {"transforms": Transforms(), "tolerance": Threshold(0, math.inf)}
    return under_contract(maths, _BracketContract(reference=Reference(), **kinds))


def burst_layer(maths: F) -> F:
    """Put the boundary around `maths` that merges several images of a scene into one."""
    return under_contract(maths, _BurstContract(reference=Reference()))


def _one_per_bracket(
    name: str, value: Tensor, leading: torch.Size, each: tuple[int, ...]
) -> Tensor:
    own = value.ndim - len(each)
    if not broadcasts_to(value.shape[:own], leading) or value.shape[own:] != each:
        raise ValueError(
            f"{name} must be shaped {each} for all brackets, or {(*leading, *each)} for one per "
            f"bracket; got shape {tuple(value.shape)}"
        )
    return value.expand((*leading, *each)).reshape(math.prod(leading), *each)
