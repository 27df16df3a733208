"""What `cases.py` holds, for the kernels and formulas of video, bursts and `Align`."""

import torch

import lowlight_torch as ll
from lowlight_torch._registration import (
    flow,
    homography,
    motion,
    patterns,
    texture_match,
    tile_shift,
)
from lowlight_torch.ops import _cells
from tests.kernels.cases import Case, rgb


def flow_over(x, tile):
    """Up to six pixels either way, so that some tiles read beyond the border."""
    return 12 * torch.stack([x, x.flip(0)], 1)[..., ::tile, ::tile].sin() - 5


def patterned(x):
    """A pattern that fades from top to bottom, so that the patches' votes differ."""
    y, across = (torch.arange(n, dtype=x.dtype, device=x.device) for n in x.shape[-2:])
    wave = (1.3 * y[:, None] + 0.9 * across).sin() * (y[:, None] / len(y)) ** 2
    return patterns.patterned_share(rgb(x) + wave / 10, rgb(x.roll(1, -1)))


def along(x, dim):
    position = (x[:, None] * 1.4 - 0.2) * x.shape[dim]
    return homography._interpolate(rgb(x), position, None, dim)


def scores(x):
    return texture_match._shift_scores(rgb(x), torch.nn.functional.pad(x[:, None], (1,) * 4), 1)


FRAME_CASES = {
    "cells": Case("cells.cell_means", lambda x: _cells.cell_means(x, 3)),
    "quiet level": Case("cells.quiet_level", lambda x: motion._quiet_level((x - 0.3).relu() ** 4)),
    "shifted tiles": Case(
        "warp.by_tiles", lambda x: tile_shift.shifted(rgb(x), flow_over(x, 4), 4), tolerance=1e-5
    ),
    "down the columns": Case("warp.along", lambda x: along(x, -2), tolerance=5e-5),
    "along the rows": Case("warp.along", lambda x: along(x, -1), tolerance=1e-4),
    "shift costs": Case(
        "motion.try_shifts",
        lambda x: flow.shift_costs(x[:, None], x[:, None].flip(0), 1),
        tolerance=1e-5,
    ),
    "shift scores": Case("motion.try_shifts", scores),
    "moments": Case(
        "motion.moments",
        lambda x: flow._moments(x[:, None], x[:, None].roll(1, -1)),
        tolerance=2e-5,
    ),
    "patterns": Case("motion.patterned_share", patterned, tolerance=1e-4, least=24),
}


def frame_calls():
    """Public calls on `(B, 3, H, W)` images, which between them reach every formula."""

    def frames(x):
        """Each image pans, and its noise changes."""
        noise = (x * 1e4).frac() / 50
        return torch.stack([x.roll(n, -1) / 3 + noise.roll(7 * n, -2) for n in range(3)], 1)

    def levels(x):
        return (x * 255).round().byte().movedim(-3, -1).contiguous().movedim(-1, -3)

    return {
        "video": lambda x: ll.video.VideoEnhancer()(frames(x)),
        "video of 8 bits": lambda x: (
            ll.video.VideoEnhancer(torch.nn.Identity(), follow_camera=False)(levels(frames(x)))
            / 255
        ),
        "grey video": lambda x: ll.video.VideoEnhancer(torch.nn.Identity())(frames(x[:, :1])),
        "burst": lambda x: ll.BurstMerge()(frames(x)),
        "align": lambda x: ll.Align(0)(frames(x)[:, ::2]),
    }
