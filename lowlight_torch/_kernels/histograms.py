"""Counting levels, and CLAHE. Counts are whole numbers, so atomic additions are repeatable."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.tiles import BLOCK, Block, Blocks, entry, far_mirror, launch, pixels_of

# As in `ops/histogram.py`, a count is the pixels at a level in one unit, above their fractions.
_WHOLE_PIXEL, _PIXEL_UNIT = constexpr(4096), constexpr(2**37)


@triton.jit
def split_level(value: Block) -> Blocks:
    level = tl.minimum(tl.maximum((value * 255).to(tl.int32), 0), 254)
    return level, value * 255 - level


@entry
def _count(
    counts: Block, source: Block, h: Block, w: Block,
    rows: Block, columns: Block, tile_h: Block, tile_w: Block, BLOCK: constexpr,
) -> None:  # fmt: skip
    """In so many rows and columns of tiles, which the plane is mirrored to fill."""
    plane, y, x, inside = pixels_of(rows * tile_h, columns * tile_w, BLOCK)
    value = tl.load(source + plane * (h * w) + (far_mirror(y, h) * w + far_mirror(x, w)))
    level, fraction = split_level(value)
    both = (fraction * _WHOLE_PIXEL + 0.5).to(tl.int64) + _PIXEL_UNIT
    tile = (plane * rows + y // tile_h) * columns + x // tile_w
    tl.atomic_add(counts + tile * 256 + level, both, inside, sem="relaxed")


def _counts(x: Tensor, rows: int, columns: int) -> tuple[Tensor, int, int]:
    *leading, h, w = x.shape
    counts = x.new_zeros(*leading, rows * columns, 256, dtype=torch.int64)
    tile = -(-h // rows), -(-w // columns)
    grid = (math.prod(leading) * -(-rows * columns * tile[0] * tile[1] // BLOCK),)
    launch(_count, grid, counts, x.contiguous(), h, w, rows, columns, *tile, BLOCK)
    return counts, *tile


def row_counts(x: Tensor) -> Tensor:
    return _counts(x, x.shape[-2], 1)[0]


@entry
def _tabulate(tables: Block, counts: Block, limits: Block, per_plane: Block, area: Block) -> None:
    tile, level = tl.program_id(0).to(tl.int64), tl.arange(0, 256)
    own = tl.load(counts + tile * 256 + level)
    below = tl.load(counts + tile * 256 + level - 1, level > 0, 0)
    total = own // _PIXEL_UNIT * _WHOLE_PIXEL - own % _PIXEL_UNIT + below % _PIXEL_UNIT
    shares = total.to(tl.float32) / (area.to(tl.float32) * _WHOLE_PIXEL)
    excess = tl.maximum(shares - tl.load(limits + tile // per_plane) / 256, 0.0)
    tl.store(tables + tile * 256 + level, tl.cumsum(shares - excess + tl.sum(excess) / 256, 0))


@triton.jit
def _between_tiles(i: Block, side: Block, tiles: Block) -> Blocks:
    """The two tiles whose middles lie around a pixel, and how far it is towards the second."""
    after = (2 * i + side) // (2 * side)
    share = (2 * i + side - after * 2 * side).to(tl.float32) / (2 * side)
    return (tl.maximum(after - 1, 0), tl.minimum(after, tiles - 1)), (1 - share, share)


@entry
def _equalize(
    result: Block, source: Block, tables: Block, h: Block, w: Block,
    tiles: Block, tile_h: Block, tile_w: Block, BLOCK: constexpr,
) -> None:  # fmt: skip
    plane, y, x, inside = pixels_of(h, w, BLOCK)
    level, fraction = split_level(tl.load(source + plane * (h * w) + (y * w + x)))
    rows, row_shares = _between_tiles(y, tile_h, tiles)
    columns, shares = _between_tiles(x, tile_w, tiles)
    total = 0.0
    for k in tl.static_range(4):
        low = tables + ((plane * tiles + rows[k // 2]) * tiles + columns[k % 2]) * 256 + level
        value = tl.load(low) * (1 - fraction) + tl.load(low + 1) * fraction
        total += row_shares[k // 2] * shares[k % 2] * value
    tl.store(result + plane * (h * w) + (y * w + x), total, inside)


def equalize(x: Tensor, clip_limit: float | Tensor, tiles: int) -> Tensor:
    x, (*leading, h, w) = x.contiguous(), x.shape
    counts, *tile = _counts(x, tiles, tiles)
    result, tables, planes = x.new_empty(x.shape), x.new_empty(counts.shape), math.prod(leading)
    limits = x.new_empty(*leading, 1, 1)
    limits = (
        limits.copy_(clip_limit) if isinstance(clip_limit, Tensor) else limits.fill_(clip_limit)
    )
    launch(_tabulate, (planes * tiles**2,), tables, counts, limits, tiles**2, tile[0] * tile[1])
    grid = (planes * -(-h * w // BLOCK),)
    launch(_equalize, grid, result, x, tables, h, w, tiles, *tile, BLOCK)
    return result
