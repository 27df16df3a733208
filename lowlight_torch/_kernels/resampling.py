"""Antialiased bicubic resizing, along one axis at a time, and bilinear enlarging."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.tiles import Block, Blocks, View, filtered


@triton.jit
def _centre(i: Block, source: Block, target: Block) -> Blocks:
    """Where pixel `i` of the target lies in the source: a pixel, and how far past its middle.

    In whole numbers, since float32 cannot place a pixel on a very long line.
    """
    doubled = (2 * i.to(tl.int64) + 1) * source
    pixel = doubled // (2 * target.to(tl.int64))
    rest = (doubled - pixel * 2 * target).to(tl.float32)
    return pixel.to(tl.int32), rest / (2 * target.to(tl.float32)) - 0.5


@triton.jit
def _weight(place: Block, centre: Blocks, size: Block, narrowing: Block) -> Block:
    """Keys's cubic with a = -1/2. What falls outside the line has no weight."""
    d = tl.abs((place - centre[0]).to(tl.float32) - centre[1]) * narrowing
    cubic = tl.where(d < 1, (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)
    return tl.where((d < 2) & (place >= 0) & (place < size), cubic, 0.0)


@triton.jit
def _reach(source: Block, target: Block) -> Block:
    """How many pixels to either side can have weight. To shrink, the cubic is stretched."""
    return tl.maximum((4 * source.to(tl.int64) + target) // (2 * target.to(tl.int64)), 2).to(
        tl.int32
    )


@triton.jit
def _line(line: Block, step: Block, i: Block, source: Block, target: Block) -> Block:
    narrowing, reach = tl.minimum(target.to(tl.float32) / source, 1.0), _reach(source, target)
    centre = _centre(i, source, target)
    total, weights = tl.zeros((line + i).shape, tl.float32), tl.zeros(i.shape, tl.float32)
    for gap in range(-reach, reach + 1):
        weight = _weight(centre[0] + gap, centre, source, narrowing)
        total += weight * tl.load(line + (centre[0] + gap) * step, weight != 0, 0.0)
        weights += weight
    return total / weights


@triton.jit
def _line_transposed(line: Block, step: Block, i: Block, target: Block, source: Block) -> Block:
    """Ask each pixel of the target that could read `i` how much of it that one reads."""
    narrowing, reach = tl.minimum(target.to(tl.float32) / source, 1.0), _reach(source, target)
    middle, readers = _centre(i, target, source)[0], _reach(target, source)
    total = tl.zeros((line + i).shape, tl.float32)
    for offset in range(-readers, readers + 1):
        reader = tl.minimum(tl.maximum(middle + offset, 0), target - 1)
        centre, weights = _centre(reader, source, target), tl.zeros(i.shape, tl.float32)
        for gap in range(-reach, reach + 1):
            weights += _weight(centre[0] + gap, centre, source, narrowing)
        share = _weight(i, centre, source, narrowing) / weights
        total += share * tl.load(
            line + reader * step, (reader == middle + offset) & (share != 0), 0.0
        )
    return total


@triton.jit
def _along(view: View, size: Blocks, OPTIONS: constexpr) -> Block:
    """The options are the axis, and whether to transpose."""
    plane, h, w, y, x = view
    line = (plane + x, w, y, h, size[0]) if OPTIONS[0] == 0 else (plane + y * w, 1, x, w, size[1])
    return _line_transposed(*line) if OPTIONS[1] else _line(*line)


def resize(x: Tensor, height: int, width: int, is_transposed: bool = False) -> Tensor:
    # The planes between the two passes are the smaller of the two that are possible.
    if height * x.shape[-1] <= x.shape[-2] * width:
        passes = (0, (height, x.shape[-1])), (1, (height, width))
    else:
        passes = (1, (x.shape[-2], width)), (0, (height, width))
    for axis, size in passes:
        x = filtered(x, size, _along, axis, is_transposed)
    return x


def resize_transposed(grad: Tensor, size: Sequence[int], *_: int) -> Tensor:
    return resize(grad, size[0], size[1], is_transposed=True)


@triton.jit
def _ends(i: Block, source: Block, target: Block) -> Blocks:
    """The two pixels that pixel `i` lies between, and the second one's share."""
    place = tl.maximum((i + 0.5) * (source.to(tl.float32) / target) - 0.5, 0.0)
    first = tl.minimum(place.to(tl.int32), source - 1)
    return first, tl.minimum(first + 1, source - 1), place - first


@triton.jit
def _bilinear(view: View, size: Blocks, OPTIONS: constexpr) -> Block:
    plane, h, w, y, x = view
    top, bottom, down = _ends(y, h, size[0])
    left, right, across = _ends(x, w, size[1])
    above, below = plane + top * w, plane + bottom * w
    upper = tl.load(above + left) * (1 - across) + tl.load(above + right) * across
    lower = tl.load(below + left) * (1 - across) + tl.load(below + right) * across
    return upper * (1 - down) + lower * down


def enlarged(x: Tensor, height: int, width: int) -> Tensor:
    return filtered(x, (height, width), _bilinear, 0)
