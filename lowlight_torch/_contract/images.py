"""What counts as an image, and its conversion to and from the floats that the maths uses."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lowlight_torch._contract.settings import working_type
from lowlight_torch._contract.values import (
    can_read,
    is_free_to_read,
    nan_if_refused,
    read_range,
    with_nan,
)
from lowlight_torch._kernels.formula import as_one_kernel, formula
from lowlight_torch._runtime import clamp, clamp_keeping_gradient
from lowlight_torch._runtime.modes import (
    is_accelerator,
    is_exporting,
    needs_gradient,
)
from lowlight_torch._runtime.pointwise import rounding_margin

_WHITE = {torch.uint8: 255, torch.uint16: 65535}
_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def check_image(image: object) -> None:
    """Raise unless `image` is a `(..., C, H, W)` tensor of a supported type."""
    if not isinstance(image, Tensor):
        kind = type(image)
        remedy = {
            "numpy": "for an (H, W, C) array use torch.from_numpy(array).permute(2, 0, 1)",
            "PIL": "convert it with torchvision's pil_to_tensor, or use ll.transforms",
        }.get(kind.__module__.split(".")[0], "ll.io.read_image reads one from a file")
        raise TypeError(
            f"expected a torch.Tensor image, got {kind.__module__}.{kind.__qualname__}; {remedy}"
        )
    if image.is_nested or image.layout != torch.strided:
        nested = "a nested tensor; pad the images to one size, and pass `mask` to mark the pictures"
        got = nested if image.is_nested else f"one laid out as {image.layout}; use .to_dense()"
        raise TypeError(f"expected a dense tensor of images of one size, got {got}")
    if image.dtype not in _FLOATS and image.dtype not in _WHITE:
        raise TypeError(
            f"expected a float image in [0, 1], uint8 or uint16, got {image.dtype}; "
            "divide it by its white level: image / 255 for 8 bits, / 1023 for 10, or / 4095 for 12"
        )
    if image.ndim < 3:
        remedy = "add a channel dimension with image[None]"
    elif image.shape[-3] not in (1, 3):
        if image.shape[-1] in (1, 3) or (image.shape[-1] == 4 and image.shape[-3] != 4):
            remedy = "this looks channels last: use image.movedim(-1, -3)"
        elif image.shape[-3] in (2, 4):
            remedy = "if the last channel is alpha (RGBA), drop it with image[..., :-1, :, :]"
        else:
            remedy = "if these are grey images, add a channel with image.unsqueeze(-3)"
    elif image.shape[-2] == 0 or image.shape[-1] == 0:
        remedy = "it has no pixels: check the crop that made it"
    else:
        return
    raise ValueError(
        f"expected an image shaped (..., C, H, W) with C = 3 or 1, got {tuple(image.shape)}; "
        f"{remedy}"
    )


def check_alike(images: Sequence[Tensor], what: str) -> None:
    """Raise unless all have one shape, dtype and device."""
    first = images[0]
    for other in images[1:]:
        if other.shape != first.shape:
            raise ValueError(
                f"expected {what} of one shape, got {tuple(first.shape)} and "
                f"{tuple(other.shape)}; align and crop or resize them first"
            )
        if other.dtype != first.dtype or other.device != first.device:
            raise ValueError(
                f"expected {what} of one dtype and device, got {first.dtype} on {first.device} "
                f"and {other.dtype} on {other.device}; convert them to match"
            )


def to_floats(images: Sequence[Tensor], validate: bool, mask: Tensor | None = None) -> list[Tensor]:
    """Float32 or float64 images in [0, 1]. They may share memory with the inputs.

    If the values are to be checked and cannot be read, an image that would be refused is NaN.
    """
    dtype = images[0].dtype
    if dtype in _WHITE:
        return [_planar_and_clamped(image) for image in images]
    floats = [image.to(working_type(image)) for image in images]
    if validate and not can_read(floats):
        return [with_nan(_planar_and_clamped(x), nan_if_refused(x, mask)) for x in floats]
    if validate or all(is_free_to_read(x) for x in floats):
        floats = [_planar(image) for image in floats]
        low, high = read_range(floats, mask, validate)
        if low >= 0 and high <= 1:
            return floats
    return [_planar_and_clamped(image) for image in floats]


def _planar_and_clamped(image: Tensor) -> Tensor:
    if image.is_floating_point() and image.stride(-1) == 1:
        return clamp_keeping_gradient(image)
    if (floats := as_one_kernel((_clamped,), (image,))) is not None:
        return floats
    image = image.contiguous()
    return image.float().div_(_WHITE[image.dtype]) if image.dtype in _WHITE else _clamped(image)


@formula()
def _clamped(image: Tensor) -> Tensor:
    return clamp_keeping_gradient(image)


def clamp_result(x: Tensor) -> Tensor:
    """`x` in [0, 1], overwritten if nothing records it.

    A value keeps its gradient until it is `rounding_margin` past a bound. The gradient fades there,
    over a few last bits: a blend around black undershoots by every small amount, and at a sharp
    edge each device would give the steep slope of a black pixel to different pixels.
    """
    if not needs_gradient(x):
        return clamp(x, 0, 1) if is_exporting(x) else x.clamp_(0, 1)
    value, margin = x.detach(), rounding_margin(x.dtype)
    clamped, fade = clamp(value, 0, 1), margin / 4
    share = clamp((value - clamped).abs_().sub_(margin + fade / 2).div_(-fade), 0, 1)
    return clamped + (x - value) * share


def from_float(image: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert floats in [0, 1] to `dtype`, rounding to the nearest level."""
    if dtype in _WHITE:
        image = (image.detach() * _WHITE[dtype]).round_()
        if dtype == torch.uint8 and not is_accelerator(image):
            image = image.short()  # The direct conversion takes four times as long.
    return image.to(dtype)


def selected(mask: Tensor, image: Tensor, other: Tensor) -> Tensor:
    """`torch.where`, which some releases and devices lack for uint16."""
    if image.dtype == torch.uint16:
        return torch.where(mask, image.int(), other.int()).to(image.dtype)
    return torch.where(mask, image, other)


def _planar(image: Tensor) -> Tensor:
    """The maths is quick on contiguous rows; slices of a bracket have them without a copy."""
    return image if image.stride(-1) == 1 else image.contiguous()
