"""Launching a kernel, and what the kernels that walk a plane tile by tile share.

A plane has at most 2^30 pixels, so places within it are 32-bit, and only its start is 64-bit.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.choice import CannotLaunchError
from lowlight_torch._runtime.modes import is_fake_tensor

Block: TypeAlias = tl.tensor  # a number, a pointer, or a block of either
Blocks: TypeAlias = tl.tuple
# A plane and the pixels in question: its pointer, its height and width, and their rows and columns.
View: TypeAlias = tl.tuple

IS_INTERPRETED = triton.knobs.runtime.interpret
# Narrow tiles were the quickest on an H100. The interpreter's time follows the number of programs.
TILE = {"TY": 64 if IS_INTERPRETED else 2, "TX": 64 if IS_INTERPRETED else 128, "num_warps": 4}
BLOCK = 4096 if IS_INTERPRETED else 1024  # the pixels of one program, where each is taken alone
_MOST_PROGRAMS = 65_535  # along a grid's second axis


def entry(function: Callable[..., None]) -> Any:
    """`triton.jit`, with one build for all sizes and addresses."""
    parameters = inspect.signature(function).parameters.values()
    names = [p.name for p in parameters if p.annotation is not constexpr]
    return triton.jit(do_not_specialize=names)(function)


def launch(kernel: Any, grid: Any, result: Tensor, *arguments: Any, **named: Any) -> None:
    """Start `kernel(result, ...)` on the current stream of the result's device."""
    if is_fake_tensor(result):
        return
    try:
        if IS_INTERPRETED:
            with np.errstate(all="ignore"):  # A card overflows in silence too.
                kernel[grid](result, *arguments, **named)
        else:
            with torch.cuda.device(result.get_device()):
                kernel[grid](result, *arguments, enable_fp_fusion=True, **named)
    except Exception as error:
        raise CannotLaunchError from error


def grid_of(planes: int, height: int, width: int) -> tuple[int, int]:
    """A program for each tile, or as many as a grid allows."""
    tiles = -(-height // TILE["TY"]) * -(-width // TILE["TX"])
    return planes, min(tiles, _MOST_PROGRAMS)


@triton.jit
def tile(index: Block, h: Block, w: Block, TY: constexpr, TX: constexpr) -> Blocks:
    """A tile's rows and columns, clamped to the plane for safe reading, and which lie in it."""
    across = (w + TX - 1) // TX
    y = index // across * TY + tl.arange(0, TY)[:, None]
    x = index % across * TX + tl.arange(0, TX)[None, :]
    return tl.minimum(y, h - 1), tl.minimum(x, w - 1), (y < h) & (x < w)


@triton.jit
def pixels_of(h: Block, w: Block, BLOCK: constexpr) -> Blocks:
    """This program's plane, the rows and columns of its run of pixels, and which lie in it."""
    blocks = (h * w + BLOCK - 1) // BLOCK
    n = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    pixel = tl.minimum(n, h * w - 1)
    return (tl.program_id(0) // blocks).to(tl.int64), pixel // w, pixel % w, n < h * w


@triton.jit
def tile_count(h: Block, w: Block, TY: constexpr, TX: constexpr) -> Block:
    return (h + TY - 1) // TY * ((w + TX - 1) // TX)


@triton.jit
def mirror(i: Block, size: Block) -> Block:
    """The pixel that a place shows, up to two past either end of a mirrored line."""
    i = tl.abs(i)
    return tl.minimum(tl.abs(tl.minimum(i, 2 * size - 2 - i)), size - 1)


@triton.jit
def far_mirror(i: Block, size: Block) -> Block:
    """The pixel that any place on a mirrored line shows. Unlike `mirror`, it costs a division."""
    period = tl.maximum(2 * size - 2, 1)
    i = tl.abs(i) % period
    return tl.minimum(i, period - i)


@entry
def _each_tile(
    result: Block, source: Block, minuend: Block, h: Block, w: Block, new_h: Block, new_w: Block,
    FILTER: constexpr, OPTIONS: constexpr, TY: constexpr, TX: constexpr,
) -> None:  # fmt: skip
    plane = tl.program_id(0).to(tl.int64)
    source, start = source + plane * (h * w), plane * (new_h * new_w)
    for index in range(tl.program_id(1), tile_count(new_h, new_w, TY, TX), tl.num_programs(1)):
        y, x, inside = tile(index, new_h, new_w, TY, TX)
        value = FILTER((source, h, w, y, x), (new_h, new_w), OPTIONS)
        if minuend is not None:
            value = tl.load(minuend + start + (y * new_w + x)) - value
        tl.store(result + start + (y * new_w + x), value, inside)


def filtered(
    x: Tensor, size: Sequence[int], function: Any, *options: Any, minuend: Any = None
) -> Tensor:
    """Planes of that size, of `function(view, size, options)`, or of `minuend` less that."""
    result, grid = x.new_empty(*x.shape[:-2], *size), grid_of(math.prod(x.shape[:-2]), *size)
    sizes = (*x.shape[-2:], *size)
    launch(_each_tile, grid, result, x.contiguous(), minuend, *sizes, function, options, **TILE)
    return result
