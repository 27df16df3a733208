"""The whole search for BIMEF's ratio in one launch, with one program for each image."""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.tiles import Block, Blocks, entry, launch

_STEPS, _GOLDEN = constexpr(16), constexpr((5**0.5 - 1) / 2)
_BINS = constexpr(288)  # 257, in whole lines of the cache
_WHOLE = constexpr(2**19)  # A pixel counts this much, so 4,095 of them fit in 32 bits.


@triton.jit
def _negative_entropy(pixels: Blocks, ratio: Block, bins: Block, CAMERA: constexpr) -> Block:
    """Whole numbers add up the same in any order, so these atomic additions are repeatable."""
    logs, is_dark, count = pixels
    exposed = tl.exp(CAMERA[1] + (logs - CAMERA[1]) * tl.exp(CAMERA[0] * tl.log(ratio)))
    exposed = tl.where(exposed < 1, 255 * exposed, 255.0)  # which keeps a NaN inside the bins too
    level = exposed.to(tl.int32)
    upper = ((exposed - level) * _WHOLE + 0.5).to(tl.int32)
    tl.atomic_add(bins + level, -upper + _WHOLE, is_dark, sem="relaxed")
    tl.atomic_add(bins + level + 1, upper, is_dark, sem="relaxed")
    tl.debug_barrier()
    p = tl.load(bins + tl.arange(0, 256), volatile=True).to(tl.float32) / (count * _WHOLE) + 1e-20
    return tl.sum(p * tl.log(p))


@entry
def _search(
    ratios: Block, thumbnails: Block, illuminations: Block, bins: Block, area: Block,
    dark: Block, highest: Block, CAMERA: constexpr,
) -> None:  # fmt: skip
    image, n = tl.program_id(0).to(tl.int64), tl.arange(0, 4096)
    logs, bins = tl.zeros(n.shape, tl.float32), bins + image * ((_STEPS + 1) * _BINS)
    for channel in tl.static_range(3):
        level = tl.load(thumbnails + (image * 3 + channel) * area + n, n < area, 1.0)
        logs += tl.log(tl.minimum(tl.maximum(level, 1e-30), 1.0))
    is_dark = tl.load(illuminations + image * area + n, n < area, 1.0) < dark
    count = tl.sum(is_dark.to(tl.float32))
    pixels, end = (logs / 3, is_dark, tl.maximum(count, 1.0)), tl.full((), 1.0, tl.float32)
    best = end + (highest - end) * (_GOLDEN * _GOLDEN)
    lowest = _negative_entropy(pixels, best, bins, CAMERA)
    for step in range(1, _STEPS + 1):
        probe = end + (best - end) * (1 + _GOLDEN)
        value = _negative_entropy(pixels, probe, bins + step * _BINS, CAMERA)
        best, end = tl.where(value < lowest, probe, best), tl.where(value < lowest, best, probe)
        lowest = tl.minimum(value, lowest)
    tl.store(ratios + image, tl.where(count > 0, best, 1.0))


def search(thumbnail: Tensor, illumination: Tensor, *constants: float) -> Tensor:
    (count, _, height, width), (dark, highest, *camera) = thumbnail.shape, constants
    ratios = thumbnail.new_empty(count, 1, 1, 1)
    bins = thumbnail.new_zeros(count, (_STEPS.value + 1) * _BINS.value, dtype=torch.int32)
    given = thumbnail.contiguous(), illumination.contiguous(), bins, height * width
    launch(_search, (count,), ratios, *given, dark, highest, tuple(camera), num_warps=16)
    return ratios
