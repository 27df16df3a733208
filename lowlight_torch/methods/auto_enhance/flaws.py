"""A photo's noise and the marks of its compression, and whether it holds more than those."""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import add_eps
from lowlight_torch.methods.auto_enhance.cells import Cells
from lowlight_torch.methods.auto_enhance.constants import (
    CELLS,
    EVEN_NOISE,
    FAINTEST,
    KNEE,
    LEVEL,
    NOISE_SHARE,
    NOISY_SIDE,
    POSTERISED,
    SPARSE_STEPS,
    TRACE,
)
from lowlight_torch.methods.auto_enhance.depths import Depths
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import fourth_power, gate, ramp


class Flaws(NamedTuple):
    noise: Tensor
    blocking: Tensor
    presence: Tensor  # 0 for a frame of nothing but those, and 1 for a picture


def flaws(cells: Cells, depth: Depths, quiet: Tensor, evenness: Tensor) -> Flaws:
    """`quiet` and `evenness` are what `quiet_noise` reads."""
    level, weight, steps = cells.level, cells.weight, (cells.steps, cells.squared_steps)
    blocking = _blocking(level, weight, *steps, cells.blocks, depth.evidence)
    planes = level, weight, cells.contrast
    presence = _presence(*planes, cells.pixels, depth.lightness, quiet, blocking)
    return Flaws(_noise(quiet, evenness, blocking), blocking, presence)


@formula(1, per_image=True)
def _blocking(
    level: Tensor,
    weight: Tensor,
    steps: Tensor,
    squared_steps: Tensor,
    blocks: Tensor,
    evidence: Tensor,
) -> Tensor:
    """Video's codecs hide their blocks, but leave the shadows as plateaus with few, whole steps."""
    sparse = 1 / (1 + fourth_power(torch.square(steps) / (SPARSE_STEPS * squared_steps + 1e-7)))
    shade = weight / (level + KNEE / 2)
    # Steps are few in what is clipped at black, too.
    share = image_mean(sparse * shade * gate(level, 2 * LEVEL)) / image_mean(shade)
    return 1 - (1 - blocks) * (1 - ramp(share, POSTERISED / 4, POSTERISED) * evidence)


@formula(1)
def _noise(quiet: Tensor, evenness: Tensor, blocking: Tensor) -> Tensor:
    """Down to a third of the reading, where texture and not noise rules the photo.

    Such a photo is clean, shrunk or already denoised, and its quietest blocks hold texture too.
    Compression that leaves blocks has taken most noise with it, so it calls for more evidence.
    """
    return quiet * (1 + 2 * ramp(evenness / (1 + 2 * blocking), EVEN_NOISE / 6, EVEN_NOISE)) / 3


@formula(1, per_image=True)
def _presence(
    level: Tensor,
    weight: Tensor,
    contrast: Tensor,
    pixels: Tensor,
    lightness: Tensor,
    quiet: Tensor,
    blocking: Tensor,
) -> Tensor:
    """Noise averages out over a cell, and a picture does not."""
    deviations = torch.sqrt(add_eps(torch.square(level - image_mean(level * weight)), 1e-12))
    share = torch.sqrt(
        NOISE_SHARE * NOISE_SHARE + NOISY_SIDE * NOISY_SIDE / (pixels + CELLS * CELLS)
    )
    # Beyond twice the quiet blocks', the variation within the cells is that of edges.
    variation = torch.minimum(image_mean(contrast * weight) * (lightness + KNEE), 2 * quiet)
    chance = FAINTEST * blocking + share * variation + TRACE * (lightness + KNEE)
    return gate(fourth_power(image_mean(deviations * weight) / chance), 1)
