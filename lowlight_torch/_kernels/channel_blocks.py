"""How a formula's kernel holds a tensor: as a block of pixels with four lanes each.

The block is shaped `(pixels, 2, 2)` and made by joining, so a pixel's lanes lie in one thread's
registers. They are the channels; a single plane stands in all of them, and so broadcasts. The
compiler drops the lanes that repeat, or that nothing reads.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from lowlight_torch._kernels.tiles import Block, Blocks


@triton.jit
def lanes(first: Block, second: Block, third: Block) -> Block:
    return tl.join(tl.join(first, third), tl.join(second, third))


@triton.jit
def spread(x: Block) -> Block:
    return lanes(x, x, x)


@triton.jit
def planes(x: Block) -> Blocks:
    even, odd = tl.split(x)
    first, third = tl.split(even)
    return first, tl.split(odd)[0], third


@triton.jit
def plane(x: Block) -> Block:
    return planes(x)[0]


@triton.jit
def dot(each: Blocks, MATRIX: constexpr, ROW: constexpr) -> Block:
    total = each[0] * MATRIX[ROW][0]
    for j in tl.static_range(1, len(MATRIX[0])):
        total += each[j] * MATRIX[ROW][j]
    return total
