"""The check of float pixel values: an error where the host can read them, and NaN where it cannot.

A graph does not raise. A failed assertion on a GPU ends the whole CUDA context, one in a compiled
CPU kernel can end the process, and ONNX drops assertions.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._runtime import clamp
from lowlight_torch._runtime.modes import OPAQUE, has_values, is_accelerator
from lowlight_torch._runtime.torch_internals import under_func_transform

# Resizing and added noise overshoot [0, 1]; anything further out is a mistake.
_LOWEST, _HIGHEST = -0.5, 1.5
# Undoing a normalisation in bfloat16 can leave all of a black image this far under zero.
_BELOW_ZERO = -1 / 255
# Noise takes half of a black image below zero, give or take sqrt(n) / 2. This many times that is no
# longer chance.
_DEVIATIONS = 5
_NORMALISED = (
    "this looks mean/std-normalised, or in [-1, 1]: enhance first, and normalise afterwards, or "
    "wrap the layer in ll.Normalized"
)


def can_read(images: Sequence[Tensor]) -> bool:
    return all(has_values(x) for x in images)


def is_free_to_read(x: Tensor) -> bool:
    """Whether reading `x` neither waits for a device nor shows in a graph."""
    return not is_accelerator(x) and has_values(x) and OPAQUE.is_on


def _read(x: Tensor) -> list[float]:
    """`x.tolist()`, which torch 2.9 refuses inside `torch.func.grad`."""
    return [value.item() for value in x] if under_func_transform() else x.tolist()


def read_range(
    images: Sequence[Tensor], mask: Tensor | None, validate: bool
) -> tuple[float, float]:
    """The lowest and the highest value, or an error. The images are zero outside the `mask`."""
    ends = torch.stack([end for image in images for end in image.detach().aminmax()])
    low, high = _read(torch.stack(ends.aminmax()) if len(images) > 1 else ends)
    if validate:
        _check(low, high, low < _BELOW_ZERO and any(_has_refused(x, mask) for x in images))
    return low, high


def _has_refused(images: Tensor, mask: Tensor | None) -> bool:
    return math.isnan(*_read(nan_if_refused(images, mask).sum()[None]))


def nan_if_refused(image: Tensor, mask: Tensor | None = None) -> Tensor:
    """For each image of `(..., C, H, W)`, NaN if `read_range` would raise, and otherwise 0."""
    image = image.detach().to(torch.promote_types(image.dtype, torch.float32))
    is_negative = (image < _BELOW_ZERO).float()
    # One value that is out of bounds, or NaN, outweighs all the rest.
    negatives = torch.where(clamp(image, _LOWEST, _HIGHEST) == image, is_negative, math.inf)
    size: Any = image.shape[-2] * image.shape[-1]
    if mask is not None:
        negatives, size = torch.where(mask, negatives, 0.0), _total(mask.float())
    return torch.where(_is_most(_total(negatives), size * image.shape[-3]), math.nan, 0.0)


def _total(image: Tensor) -> Tensor:
    """Row by row, since torch 2.9 compiles again when one sum passes a million values."""
    return image.sum(-1).sum((-2, -1))


def deferred_check(images: Sequence[Tensor], mask: Tensor | None = None) -> Tensor | None:
    """`nan_if_refused` for any of the floats among the images, or None if they can all be read.

    It is for the result. NaN in the input would not reach every pixel of that, and might become an
    index.
    """
    floats = [x for x in images if x.is_floating_point()]
    if can_read(floats):
        return None
    first, *others = [nan_if_refused(x, mask) for x in floats]
    return sum(others, first)


def with_nan(result: Tensor, nans: Tensor | None) -> Tensor:
    """`result`, NaN in each image for which `nans`, shaped as its leading dimensions, is."""
    if nans is None or not result.is_floating_point():
        return result
    return result + nans[..., *[None] * (result.ndim - nans.ndim)].to(result.dtype)


def _is_most(part: Any, whole: Any) -> Any:
    """Whether part > whole / 2 + _DEVIATIONS * sqrt(whole) / 2. A symbolic size has no root."""
    excess = part - whole / 2
    return excess * abs(excess) > _DEVIATIONS**2 / 4 * whole


def _check(low: float, high: float, is_mostly_negative: bool) -> None:
    if not -math.inf < low <= high < math.inf:
        raise ValueError(
            "expected finite values in [0, 1], got NaN or infinity; find the step that made them, "
            "or use torch.nan_to_num"
        )
    if low < _LOWEST:
        remedy = _NORMALISED
    elif high > _HIGHEST:
        remedy = "if the scale is 0..255, divide by 255 or convert to uint8"
    elif is_mostly_negative:
        remedy = f"an image is mostly below zero, so {_NORMALISED}"
    else:
        return
    raise ValueError(f"expected float values in [0, 1], got {low:.4g} to {high:.4g}; {remedy}")
