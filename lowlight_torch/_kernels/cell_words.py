"""The words of `ops/_cells.py`, for formulas on grids of cells."""

import triton
import triton.language as tl

from lowlight_torch._kernels import channel_blocks, words
from lowlight_torch._kernels.tiles import Block, Blocks, View


@triton.jit
def grey(x: Block) -> Block:
    return words.channel_sum(x) * (1 / 3)


@triton.jit
def mean_square(x: Block) -> Block:
    return grey(x * x)


@triton.jit
def spread(cells: View, like: Block, side: Block) -> Block:
    source, _, w, y, x = cells
    step = channel_blocks.plane(tl.zeros(like.shape, tl.float32) + side).to(tl.int32)
    return channel_blocks.spread(tl.load(source + (y // step * w + x // step)))


@triton.jit
def neighbourhood(cells: View) -> Block:
    return words.box_mean(cells, 1)


@triton.jit
def beside(view: View) -> Blocks:
    source, h, w, y, x = view
    here = source + (y * w + x)
    below, right = (
        tl.load(here + tl.where(y < h - 1, w, 0)),
        tl.load(here + tl.where(x < w - 1, 1, 0)),
    )
    return (
        channel_blocks.spread(tl.load(here)),
        channel_blocks.spread(below),
        channel_blocks.spread(right),
    )


@triton.jit
def margins(view: View) -> Blocks:
    _, h, w, y, x = view
    above, left = channel_blocks.spread(y.to(tl.float32)), channel_blocks.spread(x.to(tl.float32))
    return above, (h - 1) - above, left, (w - 1) - left


WORDS = {x.__name__: x for x in (grey, mean_square, spread, neighbourhood, beside, margins)}
