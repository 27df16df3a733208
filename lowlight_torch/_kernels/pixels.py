"""Running one formula, or a chain of two, over every pixel in one launch."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.channel_blocks import lanes, planes, spread
from lowlight_torch._kernels.formula import SAME, Form
from lowlight_torch._kernels.tiles import (
    BLOCK,
    IS_INTERPRETED,
    Block,
    Blocks,
    entry,
    launch,
    pixels_of,
)
from lowlight_torch._kernels.twins import twin_of

# What an argument is, if not a tensor of so many channels.
_NUMBER, _VIEW = constexpr(-1), constexpr(0)
# The pixels of one program, and its warps. Windows need more registers for each pixel.
_SHAPE = {"BLOCK": BLOCK, "num_warps": 8}
_WINDOWS_SHAPE = {"BLOCK": BLOCK if IS_INTERPRETED else 256, "num_warps": 4}
_IMAGE_SHAPE = {"BLOCK": 1024, "num_warps": 16}


@triton.jit
def _located(tensor: Block, layout: Blocks, place: Blocks) -> Blocks:
    """The pointer to an image, and its last three strides, or a view's height and width."""
    numbers = ()
    for k in tl.static_range(6):
        numbers = numbers + (((layout[k] >> 1) - 1).to(tl.int64),)
    start = tensor + (numbers[0] + place[0] * numbers[1] + place[1] * numbers[2])
    return start, numbers[3], numbers[4], numbers[5]


@triton.jit
def _read(argument: Block, layout: Blocks, place: Blocks, KIND: constexpr) -> Block:
    y, x = place[2], place[3]
    if KIND == _NUMBER:
        value = spread(tl.zeros(y.shape, tl.float32) + argument)
    elif KIND == _VIEW:
        start, _, h, w = _located(argument, layout, place)
        value = (start, h.to(tl.int32), w.to(tl.int32), y, x)
    else:
        start, channel, row, column = _located(argument, layout, place)
        each = ()
        for c in tl.static_range(KIND):
            level = tl.load(start + c * channel + (y * row + x * column))
            if level.dtype.is_int():
                level = level.to(tl.float32) * (1 / (2**level.dtype.int_bitwidth - 1))
            each = each + (level,)
        value = lanes(each[0], each[KIND // 2], each[KIND - 1])
    return value


@triton.jit
def _write(result: Block, layout: Blocks, place: Blocks, value: Block, KIND: constexpr) -> None:
    """`KIND` is the number of channels, or 0 for one that is the mean of three."""
    start, channel, row, column = _located(result, layout, place)
    each = planes(value)
    for c in tl.static_range(1 if KIND == 0 else KIND):
        level = (each[0] + each[1] + each[2]) / 3 if KIND == 0 else each[c]
        if result.dtype.element_ty.is_int():
            level = tl.floor(level * (2**result.dtype.element_ty.int_bitwidth - 1) + 0.5)
        tl.store(start + c * channel + (place[2] * row + place[3] * column), level, place[4])


@entry
def _each_pixel(
    first: Block, results: Blocks, arguments: Blocks, layouts: Blocks, N: Block, h: Block, w: Block,
    F: constexpr, THEN: constexpr, COUNT: constexpr, CONSTANT: constexpr,
    KINDS: constexpr, RESULT_KINDS: constexpr, BLOCK: constexpr,
) -> None:  # fmt: skip
    """`F` takes `COUNT` arguments and any constant, and `THEN` its result and the others."""
    image, y, x, inside = pixels_of(h, w, BLOCK)
    place = (image.to(tl.int32) // N, image.to(tl.int32) % N, y, x, inside)
    own, others = (), ()
    for k in tl.static_range(len(KINDS)):
        if k < COUNT:
            own = own + (_read(arguments[k], layouts[k], place, KINDS[k]),)
        else:
            others = others + (_read(arguments[k], layouts[k], place, KINDS[k]),)
    answers = F(*own) if CONSTANT is None else F(*own, CONSTANT)
    if THEN is not None:
        answers = THEN(answers, *others)
    if len(RESULT_KINDS) == 1:
        _write(first, layouts[len(KINDS)], place, answers, RESULT_KINDS[0])
    else:
        _write(first, layouts[len(KINDS)], place, answers[0], RESULT_KINDS[0])
        for k in tl.static_range(1, len(RESULT_KINDS)):
            _write(results[k - 1], layouts[len(KINDS) + k], place, answers[k], RESULT_KINDS[k])


@entry
def _each_image(
    first: Block, results: Blocks, arguments: Blocks, layouts: Blocks, N: Block, h: Block, w: Block,
    F: constexpr, THEN: constexpr, COUNT: constexpr, CONSTANT: constexpr,
    KINDS: constexpr, RESULT_KINDS: constexpr, BLOCK: constexpr,
) -> None:  # fmt: skip
    """The block is the whole plane, and all its pixels write the same values to the same places."""
    _each_pixel(
        first, results, arguments, layouts, N, h, w, F, THEN, COUNT, CONSTANT, KINDS, RESULT_KINDS,
        BLOCK,
    )  # fmt: skip


def run(forms: tuple[Form, ...], like: Tensor | None, *values: Any) -> Any:
    """The results, or None if the arguments' shapes need the tensor ops."""
    kinds = (*forms[0].kinds, *(kind for form in forms[1:] for kind in form.kinds[1:]))
    constants = tuple(x for x, kind in zip(values, kinds, strict=True) if kind == "constant")
    given = [(x, kind) for x, kind in zip(values, kinds, strict=True) if kind != "constant"]
    arguments, descriptions = zip(*(_described(*pair) for pair in given), strict=True)
    wanted = like if like is None else (like.shape[-3], like.stride(-3) == 1)
    is_per_image = forms[0].is_per_image
    plan = _plan(descriptions, forms[-1].channels, forms[0].trim, wanted, is_per_image)
    if plan is None:
        return None
    allocations, layouts, (images, N, h, w), *argument_kinds = plan
    first = next(x for x in arguments if isinstance(x, Tensor))
    dtype = torch.float32 if like is None else like.dtype
    results = [first.new_empty_strided(*allocation, dtype=dtype) for allocation in allocations]
    shape = _WINDOWS_SHAPE if "window" in kinds else _SHAPE
    kernel, shape = (_each_image, _IMAGE_SHAPE) if is_per_image else (_each_pixel, shape)
    then = twin_of(forms[1].function) if len(forms) > 1 else None
    count, constant = len(forms[0].kinds) - len(constants), constants[0] if constants else None
    chain = twin_of(forms[0].function), then, count, constant
    more, grid = tuple(results[1:]) or None, (images * -(-h * w // shape["BLOCK"]),)
    rest = layouts, N, h, w, *chain, *argument_kinds
    launch(kernel, grid, results[0], more, arguments, *rest, **shape)
    return results[0] if len(results) == 1 else tuple(results)


def _described(x: Any, kind: str) -> tuple[Any, Any]:
    """An argument as the kernel takes it, and its kind, shape, strides and offset."""
    if not isinstance(x, Tensor):
        return float(x), None
    if kind != "value" and x.stride()[-2:] != (x.shape[-1], 1):
        x = x.contiguous()
    # Triton builds anew for each pattern of alignment in a tuple, so it gets an aligned address.
    offset = x.storage_offset() % 16
    aligned = x.as_strided((1,), (1,), x.storage_offset() - offset) if offset else x
    return aligned, (kind, x.shape, x.stride(), offset)


@lru_cache(maxsize=1024)
def _plan(
    descriptions: tuple[Any, ...], channels: tuple[int, ...], trim: int, like: Any, per_image: bool
) -> Any:
    """How to see every tensor as `(B, N, C, H, W)`, or None.

    Where there are over three channels, or a window has several, each plane is an image of its own.
    """
    tensors = [x for x in descriptions if x]
    has_channels = all(x[-3] <= (3 if kind == "value" else 1) for kind, x, *_ in tensors if x[2:])
    has_channels &= any(len(x) > 2 for _, x, *_ in tensors)
    mixes = has_channels and (like or SAME not in channels)

    def reach(kind: str, shape: Sequence[int]) -> Sequence[int]:
        """What a tensor says of the results' shape."""
        shape = (*shape[:-3], 1, *shape[-2:]) if mixes and shape[2:] else shape
        if kind == "value":
            return shape
        return (*shape[:-2], *(side - trim if kind == "window" else 1 for side in shape[-2:]))

    try:
        shape = np.broadcast_shapes(*(reach(kind, x) for kind, x, *_ in tensors))
    except ValueError:
        return None
    sizes = {reach(kind, x)[-2:] for kind, x, *_ in tensors if kind == "window"}
    if len(shape) > 4 + has_channels or sizes - {shape[-2:]} or math.prod(shape[-2:]) > 2**30:
        return None

    def in_five(numbers: Sequence[int], filler: int) -> list[int]:
        numbers = [*[filler] * 5, *numbers]
        return numbers[-5:] if has_channels else [*numbers[-4:-2], filler, *numbers[-2:]]

    def layout(kind: str, own: Sequence[int], strides: Sequence[int], offset: int) -> Any:
        steps = in_five([step * (size > 1) for size, step in zip(own, strides, strict=True)], 0)
        numbers = offset, *steps[:3], *(steps if kind == "value" else own)[-2:]
        return tuple(2 * n + 3 for n in numbers)  # never 1 or a multiple of 16, which would rebuild

    B, N, C, H, W = in_five(shape, 1)
    if per_image and _IMAGE_SHAPE["BLOCK"] != H * W:
        return None
    shape = (*shape[:-2], 1, 1) if per_image else shape
    counts = (like[0],) if like else tuple(count or C for count in channels)
    shapes = [(*shape[:-3], count, *shape[-2:]) if has_channels else shape for count in counts]
    results = [(x, _strides(x, is_channels_last=bool(like and like[1]))) for x in shapes]
    layouts = [layout(*x) if x else (3,) for x in descriptions]
    layouts += [layout("value", *result, 0) for result in results]
    kinds = [-1 if not x else in_five(x[1], 1)[2] if x[0] == "value" else 0 for x in descriptions]
    is_grey = like and like[0] == 1
    return results, tuple(layouts), (B * N, N, H, W), tuple(kinds), (0,) if is_grey else counts


def _strides(shape: Sequence[int], is_channels_last: bool) -> tuple[int, ...]:
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    if is_channels_last:
        strides[-3:] = 1, shape[-1] * shape[-3], shape[-3]
    return tuple(strides)
