"""OAGC's whole search for gamma in one launch, with one program for each image.

It reads the lattice from the image. The terms and the step are the definition's own formulas.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels.channel_blocks import lanes, plane
from lowlight_torch._kernels.tiles import IS_INTERPRETED, Block, Blocks, entry, launch, mirror
from lowlight_torch._kernels.twins import twin_of


@triton.jit
def _stencils(lattice: Blocks, n: Block, STEP: constexpr) -> Blocks:
    """Every `STEP`-th pixel of the lattice each way, and then its four neighbours."""
    image, h, w, rows, columns = lattice
    across = (columns + STEP - 1) // STEP
    i = tl.minimum(n // across * STEP, rows - 1).to(tl.int64)
    y = ((2 * i + 1) * h // (2 * rows)).to(tl.int32)
    x = ((2 * STEP * (n % across).to(tl.int64) + 1) * w // (2 * columns)).to(tl.int32)
    places = (y * w + x, mirror(y - 1, h) * w + x, mirror(y + 1, h) * w + x)
    places, points = places + (y * w + mirror(x - 1, w), y * w + mirror(x + 1, w)), ()
    for k in tl.static_range(5):
        red = image + places[k]
        colour = lanes(tl.load(red), tl.load(red + h * w), tl.load(red + h * w + h * w))
        points = points + (tl.maximum(colour, 0.0, tl.PropagateNan.ALL),)
    return points


@triton.jit
def _mean(lattice: Blocks, u: Block, fidelity: Block, TERM: constexpr, OPTIONS: constexpr) -> Block:
    """Over the lattice, of the objective, or of its slope."""
    IS_SLOPE: constexpr = OPTIONS[0]
    STEP: constexpr = 1 if IS_SLOPE else 2
    count = (lattice[3] + STEP - 1) // STEP * ((lattice[4] + STEP - 1) // STEP)
    total, gamma = tl.zeros((OPTIONS[2],), tl.float32), tl.exp(u)
    for start in range(0, count, OPTIONS[2]):
        n = start + tl.arange(0, OPTIONS[2])
        points, corrected, rates = _stencils(lattice, n, STEP), (), ()
        for k in tl.static_range(5):
            logs = tl.log(tl.maximum(points[k], OPTIONS[1]))
            value = tl.exp(logs * (gamma - 1)) * points[k]
            corrected, rates = corrected + (value,), rates + (value * logs,)
        laplacian = corrected[1] + corrected[2] + corrected[3] + corrected[4] - 4 * corrected[0]
        if IS_SLOPE:
            its_rate = rates[1] + rates[2] + rates[3] + rates[4] - 4 * rates[0]
            term = TERM(points[0], corrected[0], laplacian, rates[0], its_rate, laplacian, fidelity)
        else:
            term = TERM(points[0], corrected[0], laplacian, fidelity)
        total += tl.where(n < count, plane(term), 0.0)
    return tl.sum(total) / count * (gamma if IS_SLOPE else 1.0)


@entry
def _search(
    minima: Block, images: Block, fidelities: Block, h: Block, w: Block, rows: Block,
    columns: Block, steps: Block, low: Block, high: Block, starts: Block, OBJECTIVE: constexpr,
    SLOPE: constexpr, DESCEND: constexpr, TOE: constexpr, BLOCK: constexpr,
) -> None:  # fmt: skip
    index = tl.program_id(0).to(tl.int64)
    lattice = (images + index * 3 * (h * w), h, w, rows, columns)
    fidelity, lowest = tl.load(fidelities + index), float("inf")
    u = tl.zeros((), tl.float32) + low
    for k in range(starts):
        start = (high - low) / (starts - 1) * k + low
        value = _mean(lattice, start, fidelity, OBJECTIVE, (False, TOE, BLOCK))
        u, lowest = tl.where(value < lowest, start, u), tl.minimum(value, lowest)
    last_u, last_slope, rate = u, 0.0, 0.0
    for _ in range(steps):
        slope = _mean(lattice, u, fidelity, SLOPE, (True, TOE, BLOCK))
        moved, rate = DESCEND(u, slope, last_u, last_slope, rate, low, high)
        last_u, last_slope, u = u, slope, moved
    tl.store(minima + index, u)


def search(images: Tensor, fidelity: Tensor, *others: Any) -> Tensor:
    *numbers, toe, objective, slope, descend = others
    minima, block = images.new_empty(images.shape[0], 1, 1, 1), 4096 if IS_INTERPRETED else 512
    given = images.contiguous(), fidelity.contiguous(), *images.shape[-2:], *numbers
    constants = *map(twin_of, (objective, slope, descend)), toe, block
    launch(_search, (images.shape[0],), minima, *given, *constants, num_warps=16, num_stages=1)
    return minima
