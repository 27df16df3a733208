"""Multiplying each pixel by a matrix."""

import math
from collections.abc import Sequence

import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.channel_blocks import dot
from lowlight_torch._kernels.tiles import BLOCK, Block, entry, launch, pixels_of

Matrix = tuple[tuple[float, ...], ...]


@entry
def _mix(result: Block, source: Block, area: Block, MATRIX: constexpr, BLOCK: constexpr) -> None:
    image, _, n, inside = pixels_of(1, area, BLOCK)
    each = ()
    for j in tl.static_range(len(MATRIX[0])):
        each = each + (tl.load(source + (image * len(MATRIX[0]) + j) * area + n),)
    for i in tl.static_range(len(MATRIX)):
        tl.store(result + (image * len(MATRIX) + i) * area + n, dot(each, MATRIX, i), inside)


def mix(image: Tensor, matrix: Matrix) -> Tensor:
    *leading, _, height, width = image.shape
    result, area = image.new_empty(*leading, len(matrix), height, width), height * width
    grid = (math.prod(leading) * -(-area // BLOCK),)
    launch(_mix, grid, result, image.contiguous(), area, matrix, BLOCK)
    return result


def mix_transposed(grad: Tensor, size: Sequence[int], matrix: Matrix) -> Tensor:
    return mix(grad, tuple(zip(*matrix, strict=True)))
