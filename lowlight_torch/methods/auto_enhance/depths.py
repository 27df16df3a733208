"""A photo's darkest cells, how the others stand above them, and so its black level."""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import exp
from lowlight_torch.methods.auto_enhance.cells import Cells, onset
from lowlight_torch.methods.auto_enhance.constants import (
    CELLS,
    COVERAGE,
    DARK_PHOTO,
    DEEPEST,
    KNEE,
    LEAST_RISE,
    MOST_VEIL,
    SOFTNESS,
    VIDEO_BLACK,
)
from lowlight_torch.ops._statistics import image_max, image_mean
from lowlight_torch.ops._switches import gate
from lowlight_torch.ops.color import channel_sum, lightest


class Depths(NamedTuple):
    """One value for each image. None of them depends on the black level."""

    low: Tensor  # the darkest cells' darkest channel
    deep: Tensor  # their level
    high: Tensor  # their lightest channel
    rise: Tensor  # the geometric mean of each cell's `height_above` them
    mean_rise: Tensor  # the arithmetic mean, which is far higher if few cells hold the light
    lightness: Tensor  # the mean of the cells' lightest channel
    evidence: Tensor  # 0 where the photo says nothing about black
    video: Tensor  # video's level 16, if nothing is darker than that, and otherwise 0


def depths(cells: Cells) -> Depths:
    return Depths(*_depths(cells.colour, cells.level, cells.weight, cells.coverage, cells.pixels))


def height_above(level: Tensor, deep: Tensor) -> Tensor:
    """It levels off at `KNEE`."""
    height = torch.relu(level - deep) + LEAST_RISE
    return height / (1 + height / KNEE)


def darkness(lightness: Tensor) -> Tensor:
    """A bright photo need not hold anything black."""
    return 1 - onset(lightness, DARK_PHOTO)


def contrast_above(contrast: Tensor, level: Tensor, black: Tensor) -> Tensor:
    """A raised black hides contrast."""
    return contrast * (1 + black / (torch.relu(level - black) + KNEE))


@formula(1, 1, 1, 1, 1, 1, 1, 1, per_image=True)
def _depths(
    colour: Tensor, level: Tensor, weight: Tensor, coverage: Tensor, pixels: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    terms = torch.log(weight) - level / SOFTNESS
    say = exp(terms - torch.detach(image_max(terms)))
    darkest = image_mean(colour * say) / image_mean(say)
    low, high = -lightest(-darkest), lightest(darkest)
    deep = (channel_sum(darkest) / 3 + high) / 2
    height = height_above(level, deep)
    rise, mean_rise = exp(image_mean(torch.log(height) * weight)), image_mean(height * weight)
    # Flat shapes say nothing about black, and in a thumbnail the darkest cell is a pixel or two.
    evidence = onset(coverage, COVERAGE) * gate(pixels, CELLS * CELLS / 2)
    # Much of a dark video's frame is flat, so that asks for less coverage.
    is_video = onset(torch.square(low / VIDEO_BLACK), 1.0) * onset(coverage, COVERAGE / 3)
    lightness = image_mean(lightest(colour) * weight)
    video = VIDEO_BLACK * is_video * darkness(lightness)
    return low, deep, high, rise, mean_rise, lightness, evidence, video


def black_level(cells: Cells, depth: Depths, presence: Tensor) -> Tensor:
    """Just under the darkest cells, or video's if that is higher."""
    darkest = depth.low, depth.deep, depth.rise, depth.lightness, depth.evidence, depth.video
    return _black_level(cells.level, cells.weight, *darkest, presence)


@formula(1, per_image=True)
def _black_level(
    level: Tensor,
    weight: Tensor,
    low: Tensor,
    deep: Tensor,
    rise: Tensor,
    lightness: Tensor,
    evidence: Tensor,
    video: Tensor,
    presence: Tensor,
) -> Tensor:
    height = image_mean(torch.relu(level - deep) * weight) + LEAST_RISE
    veil = torch.minimum(low - DEEPEST * rise, MOST_VEIL * height) * evidence
    return torch.maximum(video, veil * darkness(lightness)) * presence
