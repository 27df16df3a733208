"""The boundary that every method shares: checks, shapes, types and settings, implemented once.

Behind it, a method's maths sees `(B, 3, H, W)` floats in [0, 1], which it must not
modify, and real settings as floats or `(B, 1, 1, 1)` tensors. It returns a fresh tensor.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._contract.images import check_alike, check_image, from_float, to_floats
from lowlight_torch._contract.settings import STRENGTH, Flag, Kind, Real
from lowlight_torch.ops._pointwise import clamp_
from lowlight_torch.ops._precision import full_precision
from lowlight_torch.ops._primitive import under_func_transform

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
        batches, settings = self._prepare(images, settings)
        strength, like = settings.pop("strength", 1.0), images[0]
        with full_precision(like.device):
            result = clamp_(maths(*batches, **settings))
            if isinstance(strength, Tensor) or strength != 1:
                result = clamp_(batches[0].lerp(result, strength))
        if like.shape[-3] == 1:
            result = result.mean(-3, keepdim=True)
        result = from_float(result, like.dtype).reshape(like.shape)
        if like.ndim == 4 and like.stride(1) == 1 and not under_func_transform():
            return result.contiguous(memory_format=torch.channels_last)
        return result

    def estimate(
        self, maths: Callable[..., dict[str, Tensor]], images: Sequence[Tensor], **settings: Any
    ) -> dict[str, Tensor]:
        """Call `maths(*images, **settings)`, and shape each estimate like the leading dims."""
        batches, settings = self._prepare(images, settings)
        with full_precision(images[0].device):
            estimates = maths(*batches, **settings)
        return {name: value.reshape(images[0].shape[:-3]) for name, value in estimates.items()}

    def _prepare(
        self, images: Sequence[Tensor], settings: dict[str, Any]
    ) -> tuple[list[Tensor], dict[str, Any]]:
        self.check(settings)
        for image in images:
            check_image(image)
        check_alike(images, "exposures")
        leading, (channels, height, width) = images[0].shape[:-3], images[0].shape[-3:]
        batches = [
            image.reshape(math.prod(leading), channels, height, width).expand(-1, 3, -1, -1)
            for image in to_floats(images, settings.pop("validate_args"))
        ]
        for name, value in settings.items():
            kind = self.kinds[name]
            if isinstance(kind, Real):
                settings[name] = kind.prepare(name, value, leading, batches[0])
        if under_func_transform():
            # The maths works in place, which vmap allows only if the images are mapped too.
            tensors = [x for x in (*batches, *settings.values()) if isinstance(x, Tensor)]
            zero = sum(x.new_zeros(()) for x in tensors)
            batches = [batch + zero for batch in batches]
        return batches, settings


def exposures_of(bracket: Bracket) -> Sequence[Tensor]:
    """The images of a bracket given as `(..., N, C, H, W)` or as a sequence."""
    if not isinstance(bracket, list | tuple):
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
