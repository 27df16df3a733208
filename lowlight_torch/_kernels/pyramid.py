"""The steps of a pyramid, and their transposes."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.tiles import Block, Blocks, View, filtered, mirror

BLUR, DOWN, UP, TRANSPOSED = map(constexpr, (0, 1, 2, 4))  # The last is added to another.


@triton.jit
def _taps(i: Block, size: Block, STEP: constexpr) -> Blocks:
    """The places that pixel `i` reads on a line of that size, and their weights."""
    if STEP == UP:  # An even pixel takes [1 6 1] / 8, and an odd one [0 4 4] / 8.
        j, odd = i >> 1, (i & 1).to(tl.float32)
        places = (tl.minimum(tl.abs(j - 1), size - 1), j, tl.minimum(j + 1, size - 1))
        weights = ((1 - odd) * 0.125, (3 - odd) * 0.25, (1 + 3 * odd) * 0.125)
    else:
        j = 2 * i if STEP == DOWN else i
        places = (mirror(j - 2, size), mirror(j - 1, size), j)
        places = places + (mirror(j + 1, size), mirror(j + 2, size))
        weights = (0.0625, 0.25, 0.375, 0.25, 0.0625)
    return places, weights


@triton.jit
def _transposed_taps(i: Block, size: Block, own_size: Block, STEP: constexpr) -> Blocks:
    """Ask each pixel that could read `i` how much of it that one reads."""
    first = (i >> 1) - 1 if STEP == DOWN else (2 * i if STEP == UP else i) - 2
    places, weights = (), ()
    for k in tl.static_range(3 if STEP == DOWN else 5):
        reader = tl.minimum(tl.maximum(first + k, 0), size - 1)
        read, shares = _taps(reader, own_size, STEP)
        weight = tl.zeros(i.shape, tl.float32)
        for g in tl.static_range(len(read)):
            weight += tl.where((read[g] == i) & (reader == first + k), shares[g], 0.0)
        places, weights = places + (reader,), weights + (weight,)
    return places, weights


@triton.jit
def stepped(view: View, size: Blocks, STEP: constexpr, factors: Block = None) -> Block:
    """A tile of the step's result, which has that size. The plane may be weighted by `factors`."""
    source, h, w, y, x = view
    if STEP >= TRANSPOSED:
        rows, row_weights = _transposed_taps(y, h, size[0], STEP - TRANSPOSED)
        columns, weights = _transposed_taps(x, w, size[1], STEP - TRANSPOSED)
    else:
        rows, row_weights = _taps(y, h, STEP)
        columns, weights = _taps(x, w, STEP)
    total = 0.0
    for i in tl.static_range(len(rows)):
        line = 0.0
        for j in tl.static_range(len(columns)):
            value = tl.load(source + (rows[i] * w + columns[j]))
            if factors is not None:
                value *= tl.load(factors + (rows[i] * w + columns[j]))
            line += weights[j] * value
        total += row_weights[i] * line
    return total


@triton.jit
def _step(view: View, size: Blocks, OPTIONS: constexpr) -> Block:
    return stepped(view, size, OPTIONS[0])


def _with_transpose(step: constexpr) -> tuple:
    def forward(x: Tensor, *size: int) -> Tensor:
        return filtered(x, size, _step, step.value)

    def transposed(grad: Tensor, size: Sequence[int], *_: int) -> Tensor:
        return filtered(grad, size, _step, step.value + TRANSPOSED.value)

    return forward, transposed


blur, blur_transposed = _with_transpose(BLUR)
down, down_transposed = _with_transpose(DOWN)
up, up_transposed = _with_transpose(UP)


def bands(x: Tensor, levels: int) -> tuple[Tensor, ...]:
    x, finer = x.contiguous(), []
    for _ in range(levels - 1):
        half = down(x, *((side + 1) // 2 for side in x.shape[-2:]))
        finer.append(filtered(half, x.shape[-2:], _step, UP.value, minuend=x))
        x = half
    return *finer, x
