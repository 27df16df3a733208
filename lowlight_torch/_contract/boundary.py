"""The boundary that every method shares: checks, shapes, types and settings, implemented once.

Behind it, a method's maths sees `(B, 3, H, W)` floats in [0, 1], which it must not
modify, and real settings as floats, `(B, 1, 1, 1)` tensors or, where it allows them, maps of the
image's height and width. It returns a fresh tensor, or `finishing`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._contract.images import (
    check_alike,
    check_image,
    selected,
    to_floats,
)
from lowlight_torch._contract.masks import covered
from lowlight_torch._contract.results import Unfinished, finished
from lowlight_torch._contract.settings import STRENGTH, Flag, Kind, is_map
from lowlight_torch._contract.values import deferred_check, with_nan
from lowlight_torch._runtime import Setting
from lowlight_torch._runtime.modes import full_precision
from lowlight_torch._runtime.torch_internals import under_func_transform
from lowlight_torch._runtime.tracing import traced_at_one_size

Bracket = Tensor | Sequence[Tensor]
Maths = Callable[..., Any]


class Contract:
    """One method's settings, by name, and the calls that run its maths under the contract."""

    item_dims = 3  # those of an input that are not its batch's

    def __init__(self, **kinds: Kind) -> None:
        self.kinds = {**kinds, "strength": STRENGTH, "validate_args": Flag()}

    def check(self, settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            self.kinds[name].check(name, value)

    def run(self, maths: Maths, inputs: Sequence[Any], **settings: Any) -> Any:
        """Call `maths(*inputs, **settings)`, apply `strength`, and answer in the input's form."""
        return self.call(partial(self.compute, maths), inputs, settings)

    def call(self, compute: Maths, inputs: Sequence[Any], settings: dict[str, Any]) -> Any:
        """What `run` does without touching a pixel, around `compute(batches, settings)`."""
        with traced_at_one_size(inputs) as inputs:
            like, batches, settings = self._entered(inputs, settings)
            nans, settings = _check_in_graph(batches, settings)
            result = with_nan(compute(batches, settings), nans)
            return self._in_form_of(inputs[0], like, result.reshape(like.shape))

    def compute(self, maths: Maths, batches: Sequence[Tensor], settings: dict[str, Any]) -> Tensor:
        """The rest of `run`, on inputs that are checked and settings that are prepared."""
        floats, like = self._floats(batches, settings), batches[0]
        with full_precision(like.device):
            result = maths(*floats, **_without(settings, "strength", "validate_args"))
            result = self._finished(result, floats[0], settings.get("strength", 1.0), like)
        mask = settings.get("mask")
        return result if mask is None else selected(mask, result, like)

    def estimate(
        self, maths: Maths, names: Sequence[str], inputs: Sequence[Any], settings: dict[str, Any]
    ) -> dict[str, Tensor]:
        """Call `maths` with the named settings, and give each estimate the leading dimensions."""
        with traced_at_one_size(inputs) as inputs:
            like, batches, settings = self._entered(inputs, settings)
            nans, settings = _check_in_graph(batches, settings)
            floats = self._floats(batches, settings)
            with full_precision(like.device):
                estimates = maths(*floats, **{name: settings.get(name) for name in names})
            return {name: self._shaped(x, floats[0], like, nans) for name, x in estimates.items()}

    def like_result(self, given: Tensor) -> Tensor:
        """What has the result's shape and type, given the first input."""
        return given

    def _entered(
        self, inputs: Sequence[Any], settings: dict[str, Any]
    ) -> tuple[Tensor, list[Tensor], dict[str, Any]]:
        """A tensor like the result, each input as one batch, and the prepared settings."""
        self.check(settings)
        like, tensors = self._checked(inputs)
        leading, each = tensors[0].shape[: -self.item_dims], tensors[0].shape[-self.item_dims :]
        prepared = {name: self.kinds[name].prepare(name, x, like) for name, x in settings.items()}
        return like, [x.reshape(math.prod(leading), *each) for x in tensors], prepared

    def _checked(self, inputs: Sequence[Any]) -> tuple[Tensor, Sequence[Tensor]]:
        for image in inputs:
            check_image(image)
        check_alike(inputs, "exposures")
        return inputs[0], inputs

    def _floats(self, batches: Sequence[Tensor], settings: dict[str, Any]) -> list[Tensor]:
        if (mask := settings.get("mask")) is not None:  # Padding may hold anything, even NaN.
            batches = [selected(mask, x, x.new_zeros(())) for x in batches]
        floats = to_floats(batches, settings["validate_args"], mask)
        floats = [self._for_maths(x if mask is None else covered(x, mask)) for x in floats]
        if under_func_transform():
            # Some kernels work in place, which vmap allows only if the images are mapped too.
            tensors = [x for x in (*floats, *settings.values()) if isinstance(x, Tensor)]
            zero = sum(x.new_zeros(()) for x in tensors)
            floats = [x + zero for x in floats]
        return floats

    def _for_maths(self, floats: Tensor) -> Tensor:
        return floats.expand(*[-1] * (floats.ndim - 3), 3, -1, -1)

    def _finished(
        self, result: Unfinished, image: Tensor, strength: Setting, like: Tensor
    ) -> Tensor:
        return finished(result, image, strength, self.like_result(like))

    def _in_form_of(self, given: Any, like: Tensor, result: Tensor) -> Any:
        is_channels_last = like.ndim == 4 and like.stride(1) == 1 and not under_func_transform()
        layout = torch.channels_last if is_channels_last else torch.contiguous_format
        return result.contiguous(memory_format=layout)

    def _shaped(self, estimate: Any, batch: Tensor, like: Tensor, nans: Tensor | None) -> Tensor:
        each = estimate.shape[1:] if is_map(estimate) else ()
        return with_nan(per_image(estimate, batch), nans).reshape((*like.shape[:-3], *each))


class FusionContract(Contract):
    """The contract of a method that takes a bracket. Its maths gets `(B, N, 3, H, W)`."""

    item_dims = 4

    def like_result(self, given: Tensor) -> Tensor:
        return given.select(-4, 0)

    def _checked(self, inputs: Sequence[Any]) -> tuple[Tensor, Sequence[Tensor]]:
        (bracket,) = inputs
        if not isinstance(bracket, (list, tuple)):
            check_image(bracket)
            if bracket.ndim < 4:
                raise ValueError(
                    f"expected a bracket shaped (..., N, C, H, W), got {tuple(bracket.shape)}; "
                    "stack the exposures, or pass them as a list"
                )
        if (bracket.shape[-4] if isinstance(bracket, Tensor) else len(bracket)) == 0:
            raise ValueError("expected a bracket with at least one exposure, got none")
        if isinstance(bracket, Tensor):
            return bracket.select(-4, 0), [bracket]
        first, exposures = super()._checked(bracket)
        return first, [torch.stack(list(exposures), -4)]


def _check_in_graph(
    batches: Sequence[Tensor], settings: dict[str, Any]
) -> tuple[Tensor | None, dict[str, Any]]:
    """The `(B,)` of `deferred_check`, if it takes the check over, and the settings that remain."""
    nans = deferred_check(batches, settings.get("mask")) if settings["validate_args"] else None
    if nans is None:
        return None, settings
    # One bad exposure spoils its whole bracket.
    return nans.sum(1) if nans.ndim > 1 else nans, {**settings, "validate_args": False}


def _without(settings: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in names}


def per_image(value: float | Tensor, like: Tensor) -> Tensor:
    """A prepared setting as a `(B, 1, 1, 1)` tensor. A map stays one."""
    shape = (like.shape[0], 1, 1, 1)
    if not isinstance(value, Tensor):
        return like.new_full(shape, value)
    return value if is_map(value) else value.expand(shape)


def per_bracket(value: float | Tensor) -> float | Tensor:
    """A prepared setting, shaped to broadcast against `(B, N, C, H, W)`."""
    return value.unsqueeze(-1) if isinstance(value, Tensor) else value
