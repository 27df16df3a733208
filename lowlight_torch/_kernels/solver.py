"""The whole illumination solve in one launch: `ops/_conjugate_gradients.py`, and its set-up."""

import math
from typing import Any

import torch
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from lowlight_torch._kernels import multigrid
from lowlight_torch._kernels.grid_sync import MOST_MEMBERS, group_sum, meet
from lowlight_torch._kernels.multigrid import BELOW, MASS, RIGHT, TINY, R, Z, at, links, neighbours
from lowlight_torch._kernels.tiles import Block, entry, launch
from lowlight_torch._runtime.modes import is_fake_tensor

CELLS = 512  # that a program takes at once, one for each thread


@entry
def _solve(
    result: Block, b: Block, horizontal: Block, vertical: Block, scales: Block,
    memory: Block, sums: Block, counters: Block, planes: Block, H: Block, W: Block, room: tl.int64,
    halvings: Block, is_brief: Block, usual: Block, iterations: Block,
    early_share: Block, late_share: Block, most_rho: Block, BLOCK: constexpr,
) -> None:  # fmt: skip
    """Each group has its own `room` in the memory, and takes one plane after another.

    A plane is done when rho has fallen to a share of the first, the later one after `usual` steps.
    """
    group, area, is_shared = tl.program_id(1), H * W, tl.num_programs(0) > 1
    P, sums, counter = memory + group * room, sums + group * 2 * MOST_MEMBERS, counters + group * 32
    AP, work = P + area, (P + area + area, H, W)
    G, met = multigrid.grid_at(*work, 0), 0
    first, stride = tl.program_id(0) * 4 * BLOCK, tl.num_programs(0) * 4 * BLOCK
    for index in range(group, planes, tl.num_programs(1)):
        plane = index + tl.zeros((), tl.int64)
        X, scale = result + plane * area, tl.maximum(tl.load(scales + plane), TINY)
        for start in range(first, area, stride):
            n = start + tl.arange(0, 4 * BLOCK)
            y, x, inside = n // W, n % W, n < area
            tl.store(G[RIGHT][0] + n, at((horizontal + plane * (area - H), H, W - 1), y, x), inside)
            tl.store(G[BELOW][0] + n, at((vertical + plane * (area - W), H - 1, W), y, x), inside)
            tl.store(G[MASS][0] + n, 1.0, inside)
            tl.store(G[R][0] + n, tl.load(b + plane * area + n, inside) / scale, inside)
            tl.store(P + n, 0.0, inside)
            tl.store(X + n, 0.0, inside)
        met = meet(counter, met, is_shared)
        met = multigrid.build(work, halvings, is_brief != 0, (counter, met), BLOCK)
        first_rho, last_rho, step = 0.0, 1.0, 0
        while step < iterations:
            rho, met = multigrid.precondition(work, halvings, (counter, met), BLOCK)
            rho, met = group_sum(rho, sums, counter, met)
            first_rho = tl.where(step == 0, tl.minimum(rho, most_rho), first_rho)
            if rho <= first_rho * tl.where(step < usual, early_share, late_share):
                step = iterations
            else:
                beta, last_rho = rho / tl.maximum(last_rho, TINY), rho
                step = tl.where(rho == rho, step + 1, iterations)  # One step spreads a NaN.
                for start in range(first, area, stride):
                    n = start + tl.arange(0, 4 * BLOCK)
                    p = tl.load(G[Z][0] + n, n < area) + beta * tl.load(P + n, n < area)
                    tl.store(P + n, p, n < area)
                met = meet(counter, met, is_shared)
                dot = tl.zeros((4 * BLOCK,), tl.float32)
                for start in range(first, area, stride):
                    n = start + tl.arange(0, 4 * BLOCK)
                    y, x = n // W, n % W
                    p, near, link = at((P, H, W), y, x), neighbours((P, H, W), y, x), links(G, y, x)
                    Ap = link[0] * (p - near[0]) + link[1] * (p - near[1])
                    Ap = p + (Ap + link[2] * (p - near[2]) + link[3] * (p - near[3]))
                    tl.store(AP + n, Ap, n < area)
                    dot += p * Ap
                curvature, met = group_sum(tl.sum(dot), sums, counter, met)
                alpha = rho / tl.maximum(curvature, TINY, tl.PropagateNan.ALL)
                for start in range(first, area, stride):
                    n = start + tl.arange(0, 4 * BLOCK)
                    inside, r = n < area, G[R][0] + n
                    x_next = tl.load(X + n, inside) + alpha * scale * tl.load(P + n, inside)
                    tl.store(X + n, x_next, inside)
                    tl.store(r, tl.load(r, inside) - alpha * tl.load(AP + n, inside), inside)
                met = meet(counter, met, is_shared)


def solve(b: Tensor, horizontal: Tensor, vertical: Tensor, *numbers: Any) -> Tensor:
    usual, halvings, reduction, most, most_rho, rounding, brief = numbers
    limits = (
        (most, max(reduction, rounding) ** -2, reduction**-2) if reduction else (usual, 0.0, 0.0)
    )
    result, (H, W), planes = b.new_empty(b.shape), b.shape[-2:], math.prod(b.shape[:-2])
    if is_fake_tensor(b):
        return result
    processors = _processors(b.device)
    members = max(min(processors // planes, MOST_MEMBERS.value, H * W // (4 * CELLS)), 1)
    teams, room = min(planes, processors), 2 * H * W + multigrid.grids_size(H, W, halvings)
    given = [x.contiguous() for x in (b, horizontal, vertical)]
    given.append(torch.linalg.vector_norm(b, math.inf, (-2, -1)).contiguous())
    memory, sums = b.new_empty(teams, room), b.new_empty(teams, 2 * MOST_MEMBERS.value)
    counters = b.new_zeros(teams, 32, dtype=torch.int32)  # Each has a line of the cache to itself.
    numbers = planes, H, W, room, halvings, int(usual <= brief), usual, *limits, most_rho, CELLS
    options = {"num_warps": CELLS // 32, "num_stages": 1, "launch_cooperative_grid": True}
    launch(_solve, (members, teams), result, *given, memory, sums, counters, *numbers, **options)
    return result


def _processors(device: torch.device) -> int:
    is_card = device.type == "cuda"
    return torch.cuda.get_device_properties(device).multi_processor_count if is_card else 1
