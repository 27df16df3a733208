"""Resampling by a cubic spline: tile by tile for frames, and along one axis for a homography.

Between two pixels, the spline is the straight line less t (1 - t) / 2 times the curvature. That is
`curvature` applied around each of the two, and mixed by the share 1/2 + `lean` (t - 1/2).
"""

import math
from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.cells import held
from lowlight_torch._kernels.tiles import IS_INTERPRETED, Block, Blocks, entry, launch, pixels_of

_BLOCK = 4096 if IS_INTERPRETED else 256


def _spline(curvature: Sequence[float], lean: float) -> tuple[float, ...]:
    """The lean, and then the curvature's whole stencil between two zeros."""
    return lean, 0.0, *curvature[::-1], -2 * sum(curvature), *curvature, 0.0


@triton.jit
def _taps(start: Block, offset: Block, SPLINE: constexpr) -> Blocks:
    """The first pixel that is read for the place `start + offset`, and the weights from there."""
    whole, weights = tl.floor(offset), ()
    t = offset - whole
    bend, share = t * (1 - t) / 2, (t - 0.5) * SPLINE[0] + 0.5
    for k in tl.static_range(1, len(SPLINE) - 1):
        weight = -bend * ((1 - share) * SPLINE[k + 1] + share * SPLINE[k])
        if k == len(SPLINE) // 2 - 1:
            weight += 1 - t
        if k == len(SPLINE) // 2:
            weight += t
        weights = weights + (weight,)
    return start + whole.to(tl.int32) - (len(SPLINE) // 2 - 2), weights


@triton.jit
def _sampled(
    source: Block, h: Block, w: Block, y: Block, x: Block, down: Block, across: Block,
    SPLINE: constexpr,
) -> Block:  # fmt: skip
    """The plane at `(y + down, x + across)`. An offset of None leaves that axis alone."""
    rows, columns = (1.0,), (1.0,)
    if down is not None:
        y, rows = _taps(y, down, SPLINE)
    if across is not None:
        x, columns = _taps(x, across, SPLINE)
    total = 0.0
    for i in tl.static_range(len(rows)):
        line = 0.0
        for j in tl.static_range(len(columns)):
            line += held(source, h, w, y + i, x + j) * columns[j]
        total += line * rows[i]
    return total


@entry
def _warp(
    result: Block, source: Block, places: Block, channels: Block, h: Block, w: Block,
    new_h: Block, tile: Block, DIM: constexpr, SPLINE: constexpr, BLOCK: constexpr,
) -> None:  # fmt: skip
    """`places` are each pixel's along `DIM`, or without one, each tile's flow."""
    plane, y, x, inside = pixels_of(new_h, w, BLOCK)
    source, image = source + plane * (h * w), plane // channels
    if DIM is None:
        columns = tl.cdiv(w, tile)
        tiles = tl.cdiv(h, tile) * columns
        flow = places + image * 2 * tiles + (y // tile * columns + x // tile)
        value = _sampled(source, h, w, y, x, tl.load(flow), tl.load(flow + tiles), SPLINE)
    else:
        place = tl.maximum(tl.load(places + image * (new_h * w) + (y * w + x)), 0.0)
        if DIM == -2:
            value = _sampled(source, h, w, y * 0, x, tl.minimum(place, h - 1.0), None, SPLINE)
        else:
            value = _sampled(source, h, w, y, x * 0, None, tl.minimum(place, w - 1.0), SPLINE)
    tl.store(result + plane * (new_h * w) + (y * w + x), value, inside)


def _warped(image: Tensor, places: Tensor, height: int, *options: object) -> Tensor:
    result = image.new_empty(*image.shape[:-2], height, image.shape[-1])
    grid = (math.prod(image.shape[:-2]) * -(-height * image.shape[-1] // _BLOCK),)
    given = image.contiguous(), places.contiguous(), *image.shape[-3:], height
    launch(_warp, grid, result, *given, *options, _BLOCK)
    return result


def by_tiles(image: Tensor, flow: Tensor, tile: int, *spline: Any) -> Tensor:
    return _warped(image, flow, image.shape[-2], tile, None, _spline(*spline))


def along(image: Tensor, position: Tensor, _: None, dim: int, *spline: Any) -> Tensor:
    return _warped(image, position, position.shape[-2], 1, dim, _spline(*spline))
