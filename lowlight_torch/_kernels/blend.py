"""The whole blend of exposures, forward and backward.

A pyramid is two buffers: the given planes, and for each a row in which its coarser levels lie one
behind the other. A launch takes one large level, with many programs a plane, or all the small
levels, with one program a plane. That one needs no barrier between programs.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.pyramid import DOWN, TRANSPOSED, UP, stepped
from lowlight_torch._kernels.tiles import (
    BLOCK,
    TILE,
    Block,
    Blocks,
    entry,
    grid_of,
    launch,
    pixels_of,
    tile,
    tile_count,
)

SMALL = 72 * 128  # the most pixels of a small level
_SMALL_TILE = {"TY": 16, "TX": 32, "num_warps": 16}


class _Levels:
    """The sizes of a pyramid, and the launches that cover it."""

    def __init__(self, like: Tensor, count: int) -> None:
        self.sizes = [tuple(-(-side >> n) for side in like.shape[-2:]) for n in range(count + 1)]
        areas = [h * w for h, w in self.sizes[:count]]
        self.count, self.row = count, sum(areas[1:])
        self.large = max(sum(area > SMALL for area in areas), 1)

    def launches(self, planes: int, stop: int, shift: int) -> Iterator[tuple[Any, ...]]:
        """For the levels before `stop`, in tiles of the level `shift` coarser, finest first."""
        shared = (*self.sizes[0], self.row)
        for n in range(min(self.large, stop)):
            yield grid_of(planes, *self.sizes[n + shift]), (*shared, n, n + 1), TILE
        if self.large < stop:
            yield (planes, 1), (*shared, self.large, stop), _SMALL_TILE

    def coarser(self, step: int, first: Tensor, second: Tensor | None = None) -> list[Tensor]:
        """The rows of these contiguous planes."""
        counts = [math.prod(x.shape[:-2]) for x in (first, second) if x is not None]
        rows, second = first.new_empty(sum(counts), self.row), first if second is None else second
        for grid, levels, shape in self.launches(rows.shape[0], self.count - 1, 1):
            launch(_descend, grid, rows, first, second, counts[0], *levels, step, **shape)
        return list(rows.split(counts))


@triton.jit
def _level(H: Block, W: Block, row: Block, level: Block) -> Blocks:
    """A level's height and width, whether it is the given image, and its place in a row."""
    h, w, start = H, W, -H * W
    for _ in range(level):
        h, w, start = (h + 1) // 2, (w + 1) // 2, start + h * w
    return h, w, (level == 0, H * W, row, start), (level < 0, H * W, row, start + h * w)


@triton.jit
def _plane(given: Block, rows: Block, index: Block, level: Blocks) -> Block:
    is_given, area, row, start = level
    return tl.where(is_given, given + index * area, rows + index * row + start)


@entry
def _descend(
    rows: Block, first: Block, second: Block, first_count: Block,
    H: Block, W: Block, row: Block, start: Block, stop: Block,
    STEP: constexpr, TY: constexpr, TX: constexpr,
) -> None:  # fmt: skip
    """Fill in the level after each from `start` to `stop`, for the planes of two tensors."""
    index = tl.program_id(0).to(tl.int64)
    given = tl.where(index < first_count, first, second - first_count.to(tl.int64) * (H * W))
    for n in range(start, stop):
        h, w, level, coarser = _level(H, W, row, n)
        source, target = _plane(given, rows, index, level), _plane(given, rows, index, coarser)
        ch, cw = (h + 1) // 2, (w + 1) // 2
        for t in range(tl.program_id(1), tile_count(ch, cw, TY, TX), tl.num_programs(1)):
            y, x, inside = tile(t, ch, cw, TY, TX)
            tl.store(target + (y * cw + x), stepped((source, h, w, y, x), (ch, cw), STEP), inside)
        tl.debug_barrier()


@triton.jit
def _up_cell(plane: Block, h: Block, w: Block, i: Block, j: Block) -> Blocks:
    """`stepped` up, for the four fine pixels of a coarse one, which share its nine neighbours."""
    rows = (tl.minimum(tl.abs(i - 1), h - 1), i, tl.minimum(i + 1, h - 1))
    left, right = tl.minimum(tl.abs(j - 1), w - 1), tl.minimum(j + 1, w - 1)
    even, odd = (), ()
    for k in tl.static_range(3):
        line = plane + rows[k] * w
        a, b, c = tl.load(line + left), tl.load(line + j), tl.load(line + right)
        even, odd = even + ((a + 6 * b + c) * 0.125,), odd + ((b + c) * 0.5,)
    top = ((even[0] + 6 * even[1] + even[2]) * 0.125, (odd[0] + 6 * odd[1] + odd[2]) * 0.125)
    return top + ((even[1] + even[2]) * 0.5, (odd[1] + odd[2]) * 0.5)


@triton.jit
def _cell(plane: Block, places: Blocks) -> Blocks:
    top = (tl.load(plane + places[0]), tl.load(plane + places[1]))
    return top + (tl.load(plane + places[2]), tl.load(plane + places[3]))


@triton.jit
def _band(plane: Block, places: Blocks, coarser: Blocks, has_coarser: Block) -> Blocks:
    a, b, c, d = _cell(plane, places)
    if has_coarser:
        up = _up_cell(*coarser)
        a, b, c, d = a - up[0], b - up[1], c - up[2], d - up[3]
    return a, b, c, d


@entry
def _collapse(
    result: Block, result_rows: Block, images: Block, image_rows: Block,
    shares: Block, share_rows: Block, N: Block, C: Block, levels: Block,
    H: Block, W: Block, row: Block, start: Block, stop: Block, TY: constexpr, TX: constexpr,
) -> None:  # fmt: skip
    """From coarse to fine: the level above, enlarged, plus each share of a band less the first's.

    A thread takes a cell of 2x2 pixels. The first image itself is added on the finest level.
    """
    index = tl.program_id(0).to(tl.int64)
    first, first_share = index // C * N * C + index % C, index // C * (N - 1)
    for done in range(stop - start):
        n = stop - 1 - done
        h, w, level, coarser = _level(H, W, row, n)
        ch, cw, has_coarser = (h + 1) // 2, (w + 1) // 2, n < levels - 1
        for t in range(tl.program_id(1), tile_count(ch, cw, TY, TX), tl.num_programs(1)):
            i, j, inside = tile(t, ch, cw, TY, TX)
            has_right, has_below = 2 * j + 1 < w, 2 * i + 1 < h
            corner, right, below = (
                2 * (i * w + j),
                has_right.to(tl.int32),
                tl.where(has_below, w, 0),
            )
            places = (corner, corner + right, corner + below, corner + below + right)
            a = tl.zeros((TY, TX), tl.float32)
            b, c, d = a, a, a
            if has_coarser:
                a, b, c, d = _up_cell(_plane(result, result_rows, index, coarser), ch, cw, i, j)
            above = (_plane(images, image_rows, first, coarser), ch, cw, i, j)
            base = _band(_plane(images, image_rows, first, level), places, above, has_coarser)
            for k in range(1, N):
                above = (_plane(images, image_rows, first + k * C, coarser), ch, cw, i, j)
                own = _plane(images, image_rows, first + k * C, level)
                band = _band(own, places, above, has_coarser)
                s = _cell(_plane(shares, share_rows, first_share + k - 1, level), places)
                a, b = a + s[0] * (band[0] - base[0]), b + s[1] * (band[1] - base[1])
                c, d = c + s[2] * (band[2] - base[2]), d + s[3] * (band[3] - base[3])
            if n == 0:
                image = _cell(images + first * (H * W), places)
                a, b, c, d = a + image[0], b + image[1], c + image[2], d + image[3]
            target = _plane(result, result_rows, index, level)
            tl.store(target + places[0], a, inside)
            tl.store(target + places[1], b, inside & has_right)
            tl.store(target + places[2], c, inside & has_below)
            tl.store(target + places[3], d, inside & has_right & has_below)
        tl.debug_barrier()


def blend(images: Tensor, shares: Tensor, count: int = 1) -> Tensor:
    images, shares, levels = images.contiguous(), shares.contiguous(), _Levels(images, count)
    image_rows, share_rows = levels.coarser(DOWN.value, images, shares)
    return _collapsed(levels, images, image_rows, shares, share_rows)


def blend_by_levels(images: Tensor, finest: Tensor, *coarser: Tensor) -> Tensor:
    images, levels = images.contiguous(), _Levels(images, 1 + len(coarser))
    share_rows = torch.cat([x.flatten(-2) for x in coarser], -1).contiguous() if coarser else finest
    (image_rows,) = levels.coarser(DOWN.value, images)
    return _collapsed(levels, images, image_rows, finest.contiguous(), share_rows)


def _collapsed(levels: _Levels, images: Tensor, *others: Tensor) -> Tensor:
    *leading, N, C, H, W = images.shape
    result = images.new_empty(*leading, C, H, W)
    rows = images.new_empty(math.prod(leading) * C, levels.row)
    for grid, place, shape in reversed([*levels.launches(rows.shape[0], levels.count, 1)]):
        launch(_collapse, grid, result, rows, images, *others, N, C, levels.count, *place, **shape)
    return result


@entry
def _band_gradients(
    d_image_rows: Block, grad: Block, grad_rows: Block, shares: Block, share_rows: Block,
    N: Block, C: Block, H: Block, W: Block, row: Block, start: Block, stop: Block,
    TY: constexpr, TX: constexpr,
) -> None:  # fmt: skip
    """What each level gets, negated, for being enlarged and taken from the level below it."""
    index = tl.program_id(0).to(tl.int64)
    for n in range(start, stop):
        h, w, level, coarser = _level(H, W, row, n)
        ch, cw, target = (h + 1) // 2, (w + 1) // 2, _plane(grad, d_image_rows, index, coarser)
        source = _plane(grad, grad_rows, index // (N * C) * C + index % C, level)
        factors = _plane(shares, share_rows, index // C, level)
        for t in range(tl.program_id(1), tile_count(ch, cw, TY, TX), tl.num_programs(1)):
            y, x, inside = tile(t, ch, cw, TY, TX)
            value = stepped((source, h, w, y, x), (ch, cw), UP + TRANSPOSED, factors)
            tl.store(target + (y * cw + x), value, inside)


@entry
def _ascend(
    d_images: Block, d_image_rows: Block, images: Block, image_rows: Block,
    grad: Block, grad_rows: Block, shares: Block, share_rows: Block,
    N: Block, C: Block, levels: Block,
    H: Block, W: Block, row: Block, start: Block, stop: Block, TY: constexpr, TX: constexpr,
) -> None:  # fmt: skip
    """Both gradients of one exposure, from coarse to fine. It goes on from `_band_gradients`.

    Each share is replaced by its gradient.
    """
    exposure = tl.program_id(0).to(tl.int64)
    for done in range(stop - start):
        n = stop - 1 - done
        h, w, level, coarser = _level(H, W, row, n)
        ch, cw, has_coarser = (h + 1) // 2, (w + 1) // 2, n < levels - 1
        for t in range(tl.program_id(1), tile_count(h, w, TY, TX), tl.num_programs(1)):
            y, x, inside = tile(t, h, w, TY, TX)
            here, d_share = y * w + x, tl.zeros((TY, TX), tl.float32)
            share = tl.load(_plane(shares, share_rows, exposure, level) + here)
            if has_coarser:
                above = (_plane(shares, share_rows, exposure, coarser), ch, cw, y, x)
                d_share = stepped(above, (h, w), DOWN + TRANSPOSED)
            for c in range(C):
                index = exposure * C + c
                g = tl.load(_plane(grad, grad_rows, exposure // N * C + c, level) + here)
                band = tl.load(_plane(images, image_rows, index, level) + here)
                target = _plane(d_images, d_image_rows, index, level) + here
                d_image = share * g
                if n > 0:
                    d_image -= tl.load(target, inside, 0.0)
                if has_coarser:
                    image = (_plane(images, image_rows, index, coarser), ch, cw, y, x)
                    band -= stepped(image, (h, w), UP)
                    d_above = (_plane(d_images, d_image_rows, index, coarser), ch, cw, y, x)
                    d_image += stepped(d_above, (h, w), DOWN + TRANSPOSED)
                tl.store(target, d_image, inside)
                d_share += g * band
            tl.store(_plane(shares, share_rows, exposure, level) + here, d_share, inside)
        tl.debug_barrier()


def blend_backward(
    grad: Tensor, images: Tensor, later: Tensor, count: int = 1
) -> tuple[Tensor, ...]:
    """With the first exposure's share written out, each exposure's gradients are its own."""
    grad, images, levels = grad.contiguous(), images.contiguous(), _Levels(images, count)
    shares = torch.cat([1 - later.sum(-4, keepdim=True), later], -4).contiguous()
    image_rows, share_rows = levels.coarser(DOWN.value, images, shares)
    (grad_rows,) = levels.coarser(UP.value + TRANSPOSED.value, grad)
    given = grad, grad_rows, shares, share_rows, *images.shape[-4:-2]
    d_images, d_rows = images.new_empty(images.shape), images.new_empty(image_rows.shape)
    for grid, place, shape in levels.launches(image_rows.shape[0], count - 1, 1):
        launch(_band_gradients, grid, d_rows, *given, *place, **shape)
    for grid, place, shape in reversed([*levels.launches(share_rows.shape[0], count, 0)]):
        launch(_ascend, grid, d_images, d_rows, images, image_rows, *given, count, *place, **shape)
    del given, image_rows, share_rows, grad_rows, d_rows
    return d_images, shares[..., 1:, :, :, :] - shares[..., :1, :, :, :]


@entry
def _share_out(
    shares: Block, weights: Block, N: Block, skipped: Block, area: Block, least: Block,
    BLOCK: constexpr,
) -> None:  # fmt: skip
    bracket, _, n, inside = pixels_of(1, area, BLOCK)
    total = tl.zeros((BLOCK,), tl.float32)
    for k in range(N):
        weight = tl.load(weights + (bracket * N + k) * area + n)
        total += tl.maximum(weight, least, tl.PropagateNan.ALL)
    for k in range(skipped, N):
        share = tl.maximum(tl.load(weights + (bracket * N + k) * area + n), least) / total
        tl.store(shares + (bracket * (N - skipped) + k - skipped) * area + n, share, inside)


def share_out(weights: Tensor, skipped: int, least: float) -> Tensor:
    *leading, N, C, H, W = weights.shape
    shares = weights.new_empty(*leading, N - skipped, C, H, W)
    grid = (math.prod(leading) * -(-C * H * W // BLOCK),)
    launch(_share_out, grid, shares, weights.contiguous(), N, skipped, C * H * W, least, BLOCK)
    return shares
