"""The boundary that every method shares: checks, shapes, types and settings, implemented once.

Behind it, a method's maths sees `(B, 3, H, W)` floats in [0, 1], which it must not
modify, and real settings as floats or `(B, 1, 1, 1)` tensors. It returns a fresh tensor.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._contract.images import check_alike, check_image, from_float, to_floats
from lowlight_torch._contract.settings import STRENGTH, Flag, Kind
from lowlight_torch._runtime.entry import traced_at_one_size
from lowlight_torch._runtime.modes import full_precision, under_func_transform
from lowlight_torch._runtime.pointwise import clamp_

Bracket = Tensor | Sequence[Tensor]


class Contract:
    """One method's settings, by name, and the calls that run its maths under the contract."""

    def __init__(self, **kinds: Kind) -> None:
        self.kinds = {**kinds, "strength": STRENGTH, "validate_args": Flag()}

    def check(self, settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            self.kinds[name].check(name, value)

    def run(
        self, maths: Callable[..., Tensor], images: Sequence[Tensor], **settings: Any
    ) -> Tensor:
        """Call `maths(*images, **settings)`, apply `strength`, and answer in the input's form."""
        return self.call(partial(self.compute, maths), images, settings)

    def call(
        self, compute: Callable[..., Tensor], images: Sequence[Tensor], settings: dict[str, Any]
    ) -> Tensor:
        """What `run` does without touching a pixel, around `compute(images, settings)`."""
        with traced_at_one_size(images) as images:
            result, like = compute(images, self._prepared(images, settings)), images[0]
            if like.ndim == 4 and like.stride(1) == 1 and not under_func_transform():
                return result.contiguous(memory_format=torch.channels_last)
            return result

    def compute(
        self, maths: Callable[..., Tensor], images: Sequence[Tensor], settings: dict[str, Any]
    ) -> Tensor:
        """The rest of `run`, on images that are checked and settings that are prepared."""
        batches, like = _batches(images, settings), images[0]
        strength = settings.get("strength", 1.0)
        with full_precision(like.device):
            result = clamp_(maths(*batches, **_without(settings, "strength", "validate_args")))
            if isinstance(strength, Tensor) or strength != 1:
                result = clamp_(batches[0].lerp(result, strength))
        if like.shape[-3] == 1:
            result = result.mean(-3, keepdim=True)
        return from_float(result, like.dtype).reshape(like.shape)

    def estimate(
        self, maths: Callable[..., dict[str, Any]], images: Sequence[Tensor], **settings: Any
    ) -> dict[str, Tensor]:
        """Call `maths(*images, **settings)`, and shape each estimate like the leading dims."""
        with traced_at_one_size(images) as images:
            settings, like = self._prepared(images, settings), images[0]
            batches = _batches(images, settings)
            with full_precision(like.device):
                estimates = maths(*batches, **_without(settings, "validate_args"))
            return {
                name: per_image(value, batches[0]).reshape(like.shape[:-3])
                for name, value in estimates.items()
            }

    def _prepared(self, images: Sequence[Tensor], settings: dict[str, Any]) -> dict[str, Any]:
        self.check(settings)
        for image in images:
            check_image(image)
        check_alike(images, "exposures")
        return {name: self.kinds[name].prepare(name, x, images[0]) for name, x in settings.items()}


def _batches(images: Sequence[Tensor], settings: dict[str, Any]) -> list[Tensor]:
    count, each = math.prod(images[0].shape[:-3]), images[0].shape[-3:]
    batches = [
        image.reshape(count, *each).expand(-1, 3, -1, -1)
        for image in to_floats(images, settings["validate_args"])
    ]
    if under_func_transform():
        # Some spellings work in place, which vmap allows only if the images are mapped too.
        tensors = [x for x in (*batches, *settings.values()) if isinstance(x, Tensor)]
        zero = sum(x.new_zeros(()) for x in tensors)
        batches = [batch + zero for batch in batches]
    return batches


def _without(settings: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in names}


def exposures_of(bracket: Bracket) -> Sequence[Tensor]:
    """The images of a bracket given as `(..., N, C, H, W)` or as a sequence."""
    if not isinstance(bracket, (list, tuple)):
        check_image(bracket)
    if isinstance(bracket, Tensor):
        if bracket.ndim < 4:
            raise ValueError(
                f"expected a bracket shaped (..., N, C, H, W), got {tuple(bracket.shape)}; "
                "stack the exposures, or pass them as a list"
            )
        bracket = bracket.unbind(-4)
    if len(bracket) == 0:
        raise ValueError("expected a bracket with at least one exposure, got none")
    return bracket


def per_image(value: float | Tensor, like: Tensor) -> Tensor:
    """A prepared setting as a `(B, 1, 1, 1)` tensor."""
    return value if isinstance(value, Tensor) else like.new_full((like.shape[0], 1, 1, 1), value)


def per_bracket(value: float | Tensor) -> float | Tensor:
    """A prepared setting, shaped to broadcast against `(B, N, C, H, W)`."""
    return value.unsqueeze(-1) if isinstance(value, Tensor) else value
