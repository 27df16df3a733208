"""Whether a photo was taken at night, and the floor under which it then holds no picture.

A room that is merely underexposed has picture all the way down. A night photo was exposed for its
lights, and its depths were given up.
"""

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import clamp
from lowlight_torch.methods.auto_enhance.cells import Cells
from lowlight_torch.methods.auto_enhance.constants import (
    BLANK,
    BLOTCHES,
    DAY,
    FAINT_TINT,
    FOG_FLOOR,
    LEAST_RISE,
    LEVEL,
    LIT_FLOOR,
    NIGHT_CONTRAST,
    NIGHT_DETAIL,
    NIGHT_FLOOR,
    NIGHT_GRAIN,
    NIGHT_LIGHTS,
    NIGHT_VOID,
    ROUGH,
    SKY_CONTRAST,
    SKY_FLOOR,
    TINT_FLOOR,
    TRACE,
    VOID_RELIEF,
)
from lowlight_torch.methods.auto_enhance.depths import (
    Depths,
    contrast_above,
    darkness,
    height_above,
)
from lowlight_torch.methods.auto_enhance.flaws import Flaws
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import fourth_power, gate
from lowlight_torch.ops.color import lightest
from lowlight_torch.ops.filters import box_filter


def signs_of_night(cells: Cells, depth: Depths, black: Tensor, noise: Tensor) -> Tensor:
    planes = cells.colour, cells.level, cells.contrast, cells.steps, cells.weight
    # Noise averages out over a cell, so what sets it off from its neighbours is picture.
    relief = box_filter(torch.square(cells.level - box_filter(cells.level, 1)), 1)
    darkest = depth.deep, depth.rise, depth.mean_rise
    return _signs(*planes, relief, cells.blocks, *darkest, black, noise)


def certainty(signs: Tensor) -> Tensor:
    return gate(fourth_power(signs), 1)


@formula(1, per_image=True)
def _signs(
    colour: Tensor,
    level: Tensor,
    contrast: Tensor,
    steps: Tensor,
    weight: Tensor,
    relief: Tensor,
    blocks: Tensor,
    deep: Tensor,
    rise: Tensor,
    mean_rise: Tensor,
    black: Tensor,
    noise: Tensor,
) -> Tensor:
    lights = image_mean(torch.square(torch.relu(lightest(colour) - black)) * weight)
    height = torch.relu(level - black)
    upper = height / (height + rise + torch.relu(deep - black) + LEVEL)
    # At night the detail is gathered in the upper cells.
    detail = torch.relu(image_mean((upper - image_mean(upper * weight)) * steps * weight))
    harsh = image_mean(contrast_above(contrast, level, black) * weight) / NIGHT_CONTRAST
    # Only a camera that is short of light makes noise that outlives compression.
    grain = noise * blocks
    low = 1 - gate(height_above(level, deep), mean_rise)
    void = image_mean(weight * low / (1 + relief / (VOID_RELIEF * VOID_RELIEF))) / NIGHT_VOID
    void = void * gate(mean_rise - LEAST_RISE, LEAST_RISE)  # A very faint picture is even all over.
    signs = lights / NIGHT_LIGHTS + detail / NIGHT_DETAIL + grain / NIGHT_GRAIN
    return signs + harsh * harsh + void * void


def floor_level(cells: Cells, depth: Depths, flaws: Flaws, black: Tensor, signs: Tensor) -> Tensor:
    sky = _empty_sky(cells.level, cells.contrast, cells.weight, depth.deep, depth.mean_rise, black)
    tint = _tint(cells.colour, cells.weight, depth.low, depth.high, black)
    darkest = depth.low, depth.high, depth.lightness, depth.evidence
    return _combined(signs, sky, tint, flaws.noise, flaws.blocking, *darkest)


@formula(1, per_image=True)
def _empty_sky(
    level: Tensor, contrast: Tensor, weight: Tensor, deep: Tensor, mean_rise: Tensor, black: Tensor
) -> Tensor:
    """The height of the cells that are blank and low, if they are many and the others are busy."""
    contrast = contrast_above(contrast, level, black)
    low = 1 / (1 + fourth_power(height_above(level, deep) / mean_rise))
    empty = weight * low / (1 + fourth_power(contrast / BLANK))
    share = image_mean(empty)
    height = image_mean(empty * torch.relu(level - black)) / (share + TRACE)
    return height * gate(torch.square(share * image_mean(contrast * weight) / SKY_CONTRAST), 1)


@formula(1, per_image=True)
def _tint(colour: Tensor, weight: Tensor, low: Tensor, high: Tensor, black: Tensor) -> Tensor:
    """Black is grey, so colour in the darkest cells is a veil, as far as the scene lacks it."""
    scene = torch.relu(image_mean(colour * weight) - black) + LEVEL
    saturation = 1 + lightest(-scene) / lightest(scene)
    tint = torch.relu(high - low - saturation * torch.relu(high - black))
    tint = tint / (1 + torch.square((low - black) / FAINT_TINT))
    return tint * gate(tint, FAINT_TINT)


@formula(1)
def _combined(
    signs: Tensor,
    sky: Tensor,
    tint: Tensor,
    noise: Tensor,
    blocking: Tensor,
    low: Tensor,
    high: Tensor,
    lightness: Tensor,
    evidence: Tensor,
) -> Tensor:
    # A clean photo has nothing to hide in its depths.
    roughness = noise + BLOTCHES * blocking
    height = NIGHT_FLOOR * roughness / (roughness + ROUGH) + FOG_FLOOR * (high - low)
    at_night = LIT_FLOOR + height / (1 + fourth_power(lightness / DAY))
    dark = darkness(lightness)
    floor = certainty(signs) * at_night + dark * SKY_FLOOR * sky
    # A low floor would hide nothing, and its slope would add grain.
    floor = floor * gate(torch.square(2 * floor / NIGHT_FLOOR), 1)
    return clamp((floor + dark * TINT_FLOOR * tint) * evidence, high=1.0)
