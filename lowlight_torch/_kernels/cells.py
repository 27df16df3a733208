"""The means of cells, and the level of a plane's quiet cells."""

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.tiles import BLOCK, IS_INTERPRETED, Block, entry, launch, pixels_of
from lowlight_torch._kernels.twins import twin_of


@triton.jit
def held(source: Block, h: Block, w: Block, y: Block, x: Block) -> Block:
    """The pixels at these places, or the nearest ones inside the plane."""
    y, x = tl.minimum(tl.maximum(y, 0), h - 1), tl.minimum(tl.maximum(x, 0), w - 1)
    return tl.load(source + (y * w + x))


@entry
def _cell_means(
    result: Block, source: Block, h: Block, w: Block, side: Block, BLOCK: constexpr
) -> None:
    rows, columns = tl.cdiv(h, side), tl.cdiv(w, side)
    plane, y, x, inside = pixels_of(rows, columns, BLOCK)
    total = tl.zeros(y.shape, tl.float32)
    for i in range(side):
        for j in range(side):
            total += held(source + plane * (h * w), h, w, y * side + i, x * side + j)
    tl.store(result + plane * (rows * columns) + (y * columns + x), total / (side * side), inside)


def cell_means(x: Tensor, side: int) -> Tensor:
    rows, columns = (-(-length // side) for length in x.shape[-2:])
    result, block = x.new_empty(*x.shape[:-2], rows, columns), BLOCK if IS_INTERPRETED else 256
    grid = (math.prod(x.shape[:-2]) * -(-rows * columns // block),)
    launch(_cell_means, grid, result, x.contiguous(), *x.shape[-2:], side, block)
    return result


@triton.jit
def _weighted_mean(
    source: Block, area: Block, level: Block, TERMS: constexpr, BLOCK: constexpr
) -> Block:
    total, weights = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
    for start in range(0, area, BLOCK):
        n = start + tl.arange(0, BLOCK)
        x = tl.load(source + tl.minimum(n, area - 1))
        value, weight = TERMS(x) if level is None else TERMS(x, level)
        weight = tl.where(n < area, weight, 0.0)
        total, weights = total + weight * value, weights + weight
    return tl.sum(total) / tl.sum(weights)


@entry
def _quiet_level(
    result: Block, source: Block, area: Block, LOGS: constexpr, QUIET: constexpr, BLOCK: constexpr
) -> None:
    plane = tl.program_id(0).to(tl.int64)
    typical = tl.exp(_weighted_mean(source + plane * area, area, None, LOGS, BLOCK))
    tl.store(result + plane, _weighted_mean(source + plane * area, area, typical, QUIET, BLOCK))


def quiet_level(x: Tensor, *terms: Any) -> Tensor:
    result, area = x.new_empty(*x.shape[:-2], 1, 1), x.shape[-2] * x.shape[-1]
    given = x.contiguous(), area, *map(twin_of, terms), 4096
    launch(_quiet_level, (result.numel(),), result, *given, num_warps=16)
    return result
