"""What simulating a camera needs: a blur with each image's own taps, and JPEG's rounding."""

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels import pixels
from lowlight_torch._kernels.channel_blocks import spread
from lowlight_torch._kernels.formula import SAME, Form
from lowlight_torch._kernels.tiles import Block, View, entry, far_mirror, launch

_BLOCKS = 8  # of 8x8 pixels, for one program
_ANGLE = constexpr(math.pi / 8)


@triton.jit
def _blurred_along(view: View, taps: View, gain: Block, AXIS: constexpr) -> Block:
    source, h, w, y, x = view
    total, count = tl.zeros(y.shape, tl.float32), taps[2]
    for k in range(count):
        if AXIS == 0:
            place = far_mirror(y + k - count // 2, h) * w + x
        else:
            place = y * w + far_mirror(x + k - count // 2, w)
        total += tl.load(taps[0] + k) * tl.load(source + place)
    return spread(total) * gain


def blurred(image: Tensor, taps: Tensor, gain: Any) -> Tensor:
    form = Form(_blurred_along, (), ("window", "table", "value", "constant"), (SAME,), 0)
    table = taps.squeeze(-1).movedim(0, -1).contiguous()
    return pixels.run(
        (form,), None, pixels.run((form,), None, image, table, gain, 0), table, 1.0, 1
    )


@entry
def _round_blocks(
    errors: Block, source: Block, steps: Block, steps_stride: Block,
    blocks: Block, C: Block, h: Block, w: Block, BLOCKS: constexpr,
) -> None:  # fmt: skip
    index = tl.program_id(0).to(tl.int64) * BLOCKS + tl.arange(0, BLOCKS)[:, None, None]
    block, across, k = tl.minimum(index, blocks - 1), w // 8, tl.arange(0, 8)
    within = k[None, :, None] * w + k[None, None, :]
    place = block // across * 8 * w + block % across * 8 + within
    table = steps + block // (C * (h // 8) * across) * steps_stride
    step = tl.load(table + k[:, None] * 8 + k[None, :]) / 255
    basis = tl.cos(k[:, None] * (k[None, :] + 0.5) * _ANGLE)
    basis /= tl.sqrt(tl.sum(basis * basis, 1))[:, None]
    x = tl.sum(basis[None, :, :, None] * tl.load(source + place)[:, None, :, :], 2)
    counts = tl.sum(x[:, :, None, :] * basis[None, None, :, :], 3) / step
    x = (tl.floor(counts + 0.5) - counts) * step
    x = tl.sum(basis[None, :, :, None] * x[:, :, None, :], 1)
    tl.store(errors + place, tl.sum(x[:, :, :, None] * basis[None, None, :, :], 2), index < blocks)


def rounding_errors(planes: Tensor, steps: Tensor) -> Tensor:
    errors, blocks = planes.new_empty(planes.shape), math.prod(planes.shape) // 64
    steps = steps if steps.stride()[-2:] == (8, 1) else steps.contiguous()
    given = (planes.contiguous(), steps, steps.stride(0), blocks, *planes.shape[1:])
    launch(_round_blocks, (-(-blocks // _BLOCKS),), errors, *given, _BLOCKS)
    return errors
