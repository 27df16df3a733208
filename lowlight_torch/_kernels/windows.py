"""Sums and maxima over windows: boxes, weighted windows, blocks, the Laplacian and the disk."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.tiles import Block, Blocks, View, filtered, mirror

_WIDEST_AT_ONCE = 2  # A box of a greater radius is summed along one axis at a time.


@triton.jit
def _length(i: Block, size: Block, RADIUS: constexpr) -> Block:
    """How many pixels of the window around `i` lie on the line."""
    return (tl.minimum(i + RADIUS, size - 1) - tl.maximum(i - RADIUS, 0) + 1).to(tl.float32)


@triton.jit
def _box(view: View, size: Blocks, OPTIONS: constexpr) -> Block:
    """The transpose divides each term by its own window's size, and not the sum by this one's."""
    source, h, w, y, x = view
    RY: constexpr = OPTIONS[0]
    RX: constexpr = OPTIONS[1]
    total = tl.zeros((y + x).shape, tl.float32)
    for i in range(-RY, RY + 1):
        for j in range(-RX, RX + 1):
            v, u = y + i, x + j
            value = tl.load(source + (v * w + u), (v >= 0) & (v < h) & (u >= 0) & (u < w), 0.0)
            if OPTIONS[2]:
                value /= tl.maximum(_length(v, h, RY) * _length(u, w, RX), 1.0)
            total += value
    return total if OPTIONS[2] else total / (_length(y, h, RY) * _length(x, w, RX))


def box_mean(x: Tensor, radius: int, is_transposed: bool = False) -> Tensor:
    for radii in [(radius, radius)] if radius <= _WIDEST_AT_ONCE else [(radius, 0), (0, radius)]:
        x = filtered(x, x.shape[-2:], _box, *radii, is_transposed)
    return x


def box_mean_transposed(grad: Tensor, size: Sequence[int], radius: int) -> Tensor:
    return box_mean(grad, radius, is_transposed=True)


@triton.jit
def _weighted(view: View, size: Blocks, OPTIONS: constexpr) -> Block:
    """The options are the axis, how far the window starts before the pixel, and the taps."""
    source, h, w, y, x = view
    total = 0.0
    for k in tl.static_range(2, len(OPTIONS)):
        v, u = (y + (k - 2 - OPTIONS[1]), x) if OPTIONS[0] == 0 else (y, x + (k - 2 - OPTIONS[1]))
        inside = (v >= 0) & (v < h) & (u >= 0) & (u < w)
        total += OPTIONS[k] * tl.load(source + (v * w + u), inside, 0.0)
    return total


def window_means(x: Tensor, taps: Sequence[float]) -> Tensor:
    height, width = (side - len(taps) + 1 for side in x.shape[-2:])
    x = filtered(x, (height, x.shape[-1]), _weighted, 0, 0, *taps)
    return filtered(x, (height, width), _weighted, 1, 0, *taps)


def window_means_transposed(grad: Tensor, size: Sequence[int], taps: Sequence[float]) -> Tensor:
    grad = filtered(grad, (grad.shape[-2], size[1]), _weighted, 1, len(taps) - 1, *taps[::-1])
    return filtered(grad, size, _weighted, 0, len(taps) - 1, *taps[::-1])


@triton.jit
def _block_mean(view: View, size: Blocks, OPTIONS: constexpr) -> Block:
    source, h, w, y, x = view
    SIDE: constexpr = OPTIONS[0]
    if OPTIONS[1]:  # transposed
        total = tl.load(source + (y // SIDE * w + x // SIDE), (y < h * SIDE) & (x < w * SIDE), 0.0)
    else:
        total = tl.zeros((y + x).shape, tl.float32)
        for i in range(SIDE):
            for j in range(SIDE):
                total += tl.load(source + ((y * SIDE + i) * w + x * SIDE + j))
    return total * (1 / (SIDE * SIDE))


def block_means(x: Tensor, side: int) -> Tensor:
    return filtered(x, [length // side for length in x.shape[-2:]], _block_mean, side, False)


def block_means_transposed(grad: Tensor, size: Sequence[int], side: int) -> Tensor:
    return filtered(grad, size, _block_mean, side, True)


@triton.jit
def _beside(line: Block, i: Block, size: Block, step: Block, IS_TRANSPOSED: constexpr) -> Block:
    """Both neighbours on a mirrored line. An end reads the pixel inside it twice."""
    before, after = (
        tl.load(line + mirror(i - 1, size) * step),
        tl.load(line + mirror(i + 1, size) * step),
    )
    if IS_TRANSPOSED:
        before *= tl.where(size == 1, 1.0, tl.where(i == 0, 0.0, tl.where(i == 1, 2.0, 1.0)))
        last = size - 1 - i
        after *= tl.where(size == 1, 1.0, tl.where(last == 0, 0.0, tl.where(last == 1, 2.0, 1.0)))
    return before + after


@triton.jit
def laplacian_at(view: View, size: Blocks, OPTIONS: constexpr) -> Block:
    source, h, w, y, x = view
    around = _beside(source + x, y, h, w, OPTIONS[0]) + _beside(source + y * w, x, w, 1, OPTIONS[0])
    return around - 4 * tl.load(source + (y * w + x))


def laplacian(x: Tensor) -> Tensor:
    return filtered(x, x.shape[-2:], laplacian_at, False)


def laplacian_transposed(grad: Tensor, size: Sequence[int]) -> Tensor:
    return filtered(grad, size, laplacian_at, True)


@triton.jit
def _extreme(view: View, size: Blocks, OPTIONS: constexpr) -> Block:
    """The largest value in a disk, or with a sign of -1 the least."""
    source, h, w, y, x = view
    RADIUS: constexpr = OPTIONS[0]
    largest = OPTIONS[1] * tl.load(source + (y * w + x))
    for i in range(-RADIUS, RADIUS + 1):
        for j in range(-RADIUS, RADIUS + 1):
            if i * i + j * j <= RADIUS * RADIUS:  # The nearest pixel inside lies in the disk too.
                v, u = (
                    tl.minimum(tl.maximum(y + i, 0), h - 1),
                    tl.minimum(tl.maximum(x + j, 0), w - 1),
                )
                value = OPTIONS[1] * tl.load(source + (v * w + u))
                largest = tl.maximum(largest, value, tl.PropagateNan.ALL)
    return OPTIONS[1] * largest


def closing(x: Tensor, radius: int) -> Tensor:
    for sign in (1.0, -1.0):
        x = filtered(x, x.shape[-2:], _extreme, radius, sign)
    return x


@triton.jit
def moments(first: View, second: View, RY: constexpr, RX: constexpr, TAPS: constexpr) -> Blocks:
    """Two planes' means, variances and covariance, in the box around each pixel.

    With `TAPS`, the window is weighted, and starts at the pixel. Its middle is taken off each
    term, so a flat window has no variance, however bright it is.
    """
    plane, h, w, y, x = first
    if TAPS is not None:
        y, x = y + RY, x + RX
    a, b = plane + (y * w + x), second[0] + (y * w + x)
    a0, b0 = tl.load(a), tl.load(b)
    sa = tl.zeros(a0.shape, tl.float32)
    sb, saa, sbb, sab = sa, sa, sa, sa
    for i in range(-RY, RY + 1):
        row_weight = 1.0
        if TAPS is not None:
            for k in tl.static_range(len(TAPS)):
                row_weight = tl.where(i == k - RY, TAPS[k], row_weight)
        for j in tl.static_range(-RX, RX + 1):
            if TAPS is None:
                inside = (y + i >= 0) & (y + i < h) & (x + j >= 0) & (x + j < w)
                da = tl.load(a + i * w + j, inside, a0) - a0
                db = tl.load(b + i * w + j, inside, b0) - b0
                wa, wb = da, db
            else:
                da, db = tl.load(a + i * w + j) - a0, tl.load(b + i * w + j) - b0
                wa, wb = da * (row_weight * TAPS[j + RX]), db * (row_weight * TAPS[j + RX])
            sa, sb, saa, sbb, sab = sa + wa, sb + wb, saa + wa * da, sbb + wb * db, sab + wa * db
    scale = 1 / (_length(y, h, RY) * _length(x, w, RX)) if TAPS is None else 1.0
    sa, sb = sa * scale, sb * scale
    return a0 + sa, b0 + sb, saa * scale - sa * sa, sbb * scale - sb * sb, sab * scale - sa * sb
