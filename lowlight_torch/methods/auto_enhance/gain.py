"""The gain that a photo lacks, as a whole or in its shadows."""

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, exp
from lowlight_torch.methods.auto_enhance.cells import Cells, onset
from lowlight_torch.methods.auto_enhance.constants import (
    BACKLIGHT,
    BACKLIT_SHARE,
    EXPOSURE,
    FLAT_SKEW,
    FOG,
    HALVING_CONTRAST,
    LEAST_RISE,
    MEAN_OFFSET,
    NIGHT_GAIN,
    SHADOW,
)
from lowlight_torch.methods.auto_enhance.depths import Depths, contrast_above
from lowlight_torch.methods.auto_enhance.night import certainty
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import fourth_power, gate
from lowlight_torch.ops.color import lightest

_CORNER = 1 / 16  # Within this of zero, curves are bent so that their slopes can be learned from.


def missing_gain(
    cells: Cells,
    depth: Depths,
    black: Tensor,
    signs: Tensor,
    presence: Tensor,
    *,
    brightness: Setting,
    shadows: Setting,
    max_gain: Tensor,
) -> Tensor:
    planes = cells.colour, cells.level, cells.contrast, cells.weight
    extra = _wanted(*planes, depth.lightness, black, brightness, shadows)
    darkest = depth.high, depth.rise, depth.mean_rise, depth.evidence
    return _held_down(extra, *darkest, black, signs, presence, brightness, max_gain)


@formula(1, per_image=True)
def _wanted(
    colour: Tensor,
    level: Tensor,
    contrast: Tensor,
    weight: Tensor,
    lightness: Tensor,
    black: Tensor,
    brightness: Setting,
    shadows: Setting,
) -> Tensor:
    """The gain less 1: roughly the larger of what the whole photo and its shadows lack."""
    typical = exp(image_mean(torch.log(torch.relu(level - black) + LEAST_RISE) * weight))
    lacking = 1 - onset(lightness / brightness, 1.0)
    # Lights in the dark make far more contrast than a scene has that is merely underexposed.
    harsh = image_mean(contrast_above(contrast, level, black) * weight) / HALVING_CONTRAST
    exposure = EXPOSURE * brightness * lacking / ((typical + MEAN_OFFSET) * (1 + harsh * harsh))

    shaded = 1 - image_mean(gate(torch.square(lightest(colour) / SHADOW), 1) * weight)
    backlight = BACKLIGHT * onset(shaded, BACKLIT_SHARE)
    asked = shadows * shadows + shadows * (shadows < _CORNER) * (_CORNER - shadows)
    squares = exposure * exposure + asked * backlight * backlight
    return squares / (torch.sqrt(squares + _CORNER * _CORNER) + _CORNER)


@formula(1)
def _held_down(
    extra: Tensor,
    high: Tensor,
    rise: Tensor,
    mean_rise: Tensor,
    evidence: Tensor,
    black: Tensor,
    signs: Tensor,
    presence: Tensor,
    brightness: Setting,
    max_gain: Tensor,
) -> Tensor:
    # Where the lights stand far above the rest, the darkest cells were black, and must stay dark.
    fog = torch.relu(high - black) * gate(mean_rise / rise - 1, FLAT_SKEW) * evidence / FOG
    limit = fourth_power(fog) + fourth_power(certainty(signs) / NIGHT_GAIN)
    held = extra * torch.sqrt(torch.rsqrt(1 + fourth_power(extra / brightness) * limit))
    return torch.minimum(1 + held * presence, max_gain)
