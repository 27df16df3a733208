"""The guided filter, with each window taken down the columns and then along the rows."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels import pixels
from lowlight_torch._kernels.channel_blocks import spread
from lowlight_torch._kernels.formula import SAME, Form
from lowlight_torch._kernels.tiles import Block, Blocks, View, entry, launch
from lowlight_torch._kernels.windows import moments


@triton.jit
def _columns(image: View, guide: View, RADIUS: constexpr) -> Blocks:
    mean, guide_mean, _, variance, covariance = moments(image, guide, RADIUS, 0, None)
    return spread(mean), spread(guide_mean), spread(variance), spread(covariance)


@triton.jit
def _models(a: View, b: View, bb: View, ab: View, eps: Block, RADIUS: constexpr) -> Blocks:
    """A window's covariance is that of its columns' means, plus the mean of theirs."""
    mean, guide_mean, _, variance, covariance = moments(a, b, 0, RADIUS, None)
    within = moments(bb, ab, 0, RADIUS, None)
    slope = spread(covariance + within[1]) / (spread(tl.maximum(variance + within[0], 0.0)) + eps)
    return slope, spread(mean) - slope * spread(guide_mean)


@triton.jit
def _model_columns(slope: View, offset: View, RADIUS: constexpr) -> Blocks:
    means = moments(slope, offset, RADIUS, 0, None)
    return spread(means[0]), spread(means[1])


@triton.jit
def _applied(slope: View, offset: View, guide: Block, RADIUS: constexpr) -> Block:
    means = moments(slope, offset, 0, RADIUS, None)
    return spread(means[0]) * guide + spread(means[1])


def guided(image: Tensor, guide: Tensor, radius: int, eps: Any) -> Tensor:
    def run(function: Any, results: int, windows: Any, *values: Any) -> Any:
        kinds = (*["window"] * len(windows), *["value"] * len(values), "constant")
        form = Form(function, (), kinds, (SAME,) * results, 0)
        return pixels.run((form,), None, *windows, *values, radius)

    columns = run(_columns, 4, (image, guide))
    models = columns and run(_models, 2, columns, eps)
    del columns
    return models and run(_applied, 1, run(_model_columns, 2, models), guide)


@entry
def _statistics(found: Block, planes: Block, area: Block, BLOCK: constexpr) -> None:
    index, total = tl.program_id(0).to(tl.int64), tl.zeros((BLOCK,), tl.float32)
    reciprocals, least = total, total + float("inf")
    for start in range(0, area, BLOCK):
        n = start + tl.arange(0, BLOCK)
        value = tl.load(planes + index * area + n, n < area, float("inf"))
        total += tl.where(n < area, value, 0.0)
        reciprocals, least = reciprocals + 1 / value, tl.minimum(least, value)
    tl.store(found + 3 * index, tl.sum(total) / area)
    tl.store(found + 3 * index + 1, tl.sum(reciprocals) / area)
    tl.store(found + 3 * index + 2, tl.min(least))


def statistics(x: Tensor) -> tuple[Tensor, ...]:
    found, area = x.new_empty(*x.shape[:-2], 1, 3), x.shape[-2] * x.shape[-1]
    launch(_statistics, (x.numel() // area,), found, x.contiguous(), area, 8192, num_warps=16)
    return found.split(1, -1)
