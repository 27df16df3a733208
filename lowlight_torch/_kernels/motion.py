"""The search for motion: trying shifts, Lucas and Kanade's sums, and the check for patterns.

The terms that are summed are the definitions' own functions.
"""

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.cells import held
from lowlight_torch._kernels.tiles import IS_INTERPRETED, Block, Blocks, entry, launch, pixels_of
from lowlight_torch._kernels.twins import twin_of

_TILES = 64 if IS_INTERPRETED else 4  # of one program


@triton.jit
def _square(top: Block, left: Block, SIDE: constexpr) -> Blocks:
    """The rows and columns of the squares at these corners, along a second axis."""
    n = tl.arange(0, SIDE * SIDE)[None, :]
    return top[:, None] + n // SIDE, left[:, None] + n % SIDE


@entry
def _try_shifts(
    result: Block, fixed: Block, other: Block, parts: Block, h: Block, w: Block, border: Block,
    reach: Block, SIDE: constexpr, TERM: constexpr, POOLED: constexpr, CELLS: constexpr,
) -> None:  # fmt: skip
    count, index = 2 * reach + 1, tl.program_id(0)
    plane = (index // (count * count)).to(tl.int64)
    down, across = index // count % count - reach + border, index % count - reach + border
    other_h, other_w, columns = h + 2 * border, w + 2 * border, tl.cdiv(w, SIDE)
    fixed, other = fixed + plane * (h * w), other + plane // parts * (other_h * other_w)
    total, cells = tl.zeros((CELLS,), tl.float32), tl.cdiv(h, SIDE) * columns
    for start in range(0, cells, CELLS):
        n = start + tl.arange(0, CELLS)
        y, x = _square(n // columns * SIDE, n % columns * SIDE, SIDE)
        y, x = tl.minimum(y, h - 1), tl.minimum(x, w - 1)
        moved = held(other, other_h, other_w, y + down, x + across)
        mean = tl.sum(TERM(tl.load(fixed + (y * w + x)), moved), 1) / (SIDE * SIDE)
        total += tl.where(n < cells, mean if POOLED is None else POOLED(mean), 0.0)
    tl.store(result + index, tl.sum(total) / cells)


def try_shifts(
    fixed: Tensor, other: Tensor, reach: int, side: int, term: Any, pooled: Any = None
) -> Tensor:
    """For each shift, the mean over the cells of `pooled(the cell's mean of term)`.

    `other` has one channel for all of `fixed`'s, and may have a border.
    """
    result = fixed.new_empty(*fixed.shape[:-2], 2 * reach + 1, 2 * reach + 1)
    sizes = *fixed.shape[-3:], (other.shape[-1] - fixed.shape[-1]) // 2, reach
    constants = side, twin_of(term), pooled and twin_of(pooled), 1024 // side**2
    given = fixed.contiguous(), other.contiguous(), *sizes, *constants
    launch(_try_shifts, (result.numel(),), result, *given)
    return result


@entry
def _moments(
    result: Block, fixed: Block, moved: Block, h: Block, w: Block, TILE: constexpr,
    PRODUCTS: constexpr, WEIGHT: constexpr, TILES: constexpr,
) -> None:  # fmt: skip
    rows, columns = tl.cdiv(h, TILE), tl.cdiv(w, TILE)
    image, row, column, inside = pixels_of(rows, columns, TILES)
    fixed, moved = fixed + image * (h * w), moved + image * (h * w)
    y, x = _square(row * TILE, column * TILE, TILE)
    down = held(fixed, h, w, y + 1, x) - held(fixed, h, w, y - 1, x)
    down += held(moved, h, w, y + 1, x) - held(moved, h, w, y - 1, x)
    across = held(fixed, h, w, y, x + 1) - held(fixed, h, w, y, x - 1)
    across += held(moved, h, w, y, x + 1) - held(moved, h, w, y, x - 1)
    products, means = PRODUCTS(down, across, held(fixed, h, w, y, x) - held(moved, h, w, y, x)), ()
    for k in tl.static_range(6):
        means = means + (tl.sum(products[k], 1) / (TILE * TILE),)
    weight = WEIGHT(means[0], means[1], means[5])
    for k in tl.static_range(5):
        place = (image * 5 + k) * (rows * columns) + (row * columns + column)
        tl.store(result + place, means[k] * weight, inside)


def moments(fixed: Tensor, moved: Tensor, tile: int, *terms: Any) -> Tensor:
    rows, columns = (-(-side // tile) for side in fixed.shape[-2:])
    result = fixed.new_empty(*fixed.shape[:-3], 5, rows, columns)
    grid = (math.prod(fixed.shape[:-3]) * -(-rows * columns // _TILES),)
    given = fixed.contiguous(), moved.contiguous(), *fixed.shape[-2:], tile
    launch(_moments, grid, result, *given, *map(twin_of, terms), _TILES)
    return result


@triton.jit
def _detail(frames: Blocks, y: Block, x: Block) -> Block:
    """The frames' grey difference, less its mean along the last axis."""
    frame, other, channels, h, w = frames
    total = tl.zeros(y.shape, tl.float32)
    for c in range(channels):
        place = tl.cast(c, tl.int64) * (h * w) + (y * w + x)
        total += tl.load(frame + place) - tl.load(other + place)
    return (total - tl.sum(total, 2, keep_dims=True) / y.shape[2]) / channels


@entry
def _patterned_share(
    result: Block, frame: Block, other: Block, channels: Block, h: Block, w: Block, rows: Block,
    columns: Block, CELL: constexpr, COUNT: constexpr, FURTHEST: constexpr, VOTE: constexpr,
) -> None:  # fmt: skip
    """The axes are up to `COUNT` patches each way, as many cells of each, and their pixels."""
    start, side = tl.program_id(0).to(tl.int64) * channels * (h * w), CELL * (COUNT + FURTHEST)
    frames, n = (frame + start, other + start, channels, h, w), tl.arange(0, COUNT * COUNT)
    top = n // COUNT % rows * (h // rows) + (h // rows - side) // 2
    left = n % COUNT % columns * (w // columns) + (w // columns - side) // 2
    y, x = _square(n // COUNT * CELL, n % COUNT * CELL, CELL)
    y, x = top[:, None, None] + y[None, :, :], left[:, None, None] + x[None, :, :]
    own, squares = _detail(frames, y, x), tl.zeros(n.shape, tl.float32)
    for k in range(FURTHEST * FURTHEST):
        far = _detail(frames, y + (k // FURTHEST + 1) * CELL, x + (k % FURTHEST + 1) * CELL)
        product = tl.sum(tl.sum(own * far, 2), 1)
        squares += product * product / (FURTHEST * FURTHEST)
    is_pattern, weight = VOTE(squares, tl.sum(tl.sum(own * own, 2), 1))
    weight = tl.where((n // COUNT < rows) & (n % COUNT < columns), weight, 0.0)
    tl.store(result + tl.program_id(0), tl.sum(is_pattern * weight) / tl.sum(weight))


def patterned_share(frame: Tensor, other: Tensor, *others: Any) -> Tensor:
    result = frame.new_empty(frame.shape[0], 1, 1, 1)
    given = frame.contiguous(), other.contiguous(), *frame.shape[-3:], *others[:-1]
    launch(_patterned_share, (frame.shape[0],), result, *given, twin_of(others[-1]), num_warps=16)
    return result
