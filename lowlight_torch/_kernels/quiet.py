"""The whole walk down to an image's quiet blocks in one launch, with one program for each image."""

from typing import Any

import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.tiles import Block, entry, launch
from lowlight_torch._kernels.twins import twin_of


@entry
def _walk(
    levels: Block, weighted: Block, area: Block, rounds: Block, SAY: constexpr, BLOCK: constexpr
) -> None:
    index, level = tl.program_id(0).to(tl.int64), 1.0
    for turn in range(rounds + 1):
        totals = tl.zeros((BLOCK,), tl.float32)
        weights = totals
        for start in range(0, area, BLOCK):
            n = start + tl.arange(0, BLOCK)
            weight = tl.load(weighted + (2 * index + 1) * area + n, n < area, 1.0)
            variance = tl.load(weighted + 2 * index * area + n, n < area, 1.0) / weight
            weight = tl.where(
                n < area, weight * tl.where(turn == 0, 1.0, SAY(variance, level)), 0.0
            )
            totals += weight * tl.where(turn == 0, tl.log(variance), variance)
            weights += weight
        mean = tl.sum(totals) / tl.sum(weights)
        level = tl.where(turn == 0, tl.exp(mean), mean)
        tl.store(levels + 2 * index + tl.where(turn == 0, 1, 0), level)


def walked_down(weighted: Tensor, rounds: int, say: Any) -> Tensor:
    levels = weighted.new_empty(*weighted.shape[:-2], 1, 1)
    given = weighted.contiguous(), weighted.shape[-2] * weighted.shape[-1], rounds, twin_of(say)
    launch(_walk, (levels.numel() // 2,), levels, *given, 4096, num_warps=16)
    return levels
