"""A round of diffusion along both axes, from the nine pixels that it joins."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.tiles import (
    TILE,
    Block,
    Blocks,
    entry,
    grid_of,
    launch,
    tile,
    tile_count,
)
from lowlight_torch._kernels.twins import twin_of


@triton.jit
def _neighbours(i: Block, gap: Block, size: Block) -> Blocks:
    """A pixel and the two beside it. Past the border it is its own neighbour, so nothing flows."""
    return i, tl.where(i >= gap, i - gap, i), tl.where(i + gap < size, i + gap, i)


@triton.jit
def _exchanged(pixels: Blocks, rate: Block, LIKENESS: constexpr, C: constexpr) -> Blocks:
    """The first of three pixels after the exchange. Each has `C` planes and then its tolerance."""
    own, result = pixels[0], pixels[0]
    for k in tl.static_range(1, 3):
        other, squares, moved = pixels[k], 0.0, ()
        for c in tl.static_range(C):
            squares += (other[c] - own[c]) * (other[c] - own[c])
        share = rate * LIKENESS(squares, tl.minimum(own[C], other[C], tl.PropagateNan.ALL))
        for c in tl.static_range(C):
            moved = moved + (result[c] + share * (other[c] - own[c]),)
        result = moved + (own[C],)
    return result


@entry
def _round(
    result: Block, source: Block, variance: Block, image_step: Block, row_step: Block,
    column_step: Block, h: Block, w: Block, scale: Block, gap: Block, rate: Block,
    LIKENESS: constexpr, C: constexpr, TY: constexpr, TX: constexpr,
) -> None:  # fmt: skip
    image, area = tl.program_id(0).to(tl.int64), (h * w).to(tl.int64)
    start, variance = image * C * area, variance + image * image_step
    for index in range(tl.program_id(1), tile_count(h, w, TY, TX), tl.num_programs(1)):
        y, x, inside = tile(index, h, w, TY, TX)
        rows, columns, across = _neighbours(y, gap, h), _neighbours(x, gap, w), ()
        for j in tl.static_range(3):
            down = ()
            for i in tl.static_range(3):
                pixel = ()
                for c in tl.static_range(C):
                    pixel = pixel + (
                        tl.load(source + start + c * area + (rows[i] * w + columns[j])),
                    )
                tolerance = tl.load(variance + (rows[i] * row_step + columns[j] * column_step))
                down = down + (pixel + (tolerance * scale,),)
            across = across + (_exchanged(down, rate, LIKENESS, C),)
        planes = _exchanged(across, rate, LIKENESS, C)
        for c in tl.static_range(C):
            tl.store(result + start + c * area + (y * w + x), planes[c], inside)


def diffused(x: Tensor, variance: Tensor, edge: float, gap: int, rate: float, likeness: Any) -> Any:
    *leading, count, h, w = x.shape
    variance = variance.contiguous().expand(*leading, 1, h, w).reshape(-1, h, w)
    result, given = x.new_empty(x.shape), (x.contiguous(), variance, *variance.stride())
    options = h, w, edge**2, gap, rate, twin_of(likeness), count
    launch(_round, grid_of(variance.shape[0], h, w), result, *given, *options, **TILE)
    return result
