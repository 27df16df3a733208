"""Measuring a photo: a few means over a grid of cells, and how plainly its blocks show.

Lines of one flat colour are left out of the grid, so bars and padding change nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import at_least, clamp, product
from lowlight_torch.methods.auto_enhance.constants import (
    BLOCKS_PLAIN,
    BLOCKS_START,
    CELLS,
    CHANCE_LINES,
    FLAT,
    KNEE,
    LEVEL,
    TRACE,
)
from lowlight_torch.ops.borders import sliced
from lowlight_torch.ops.color import channel_sum, channels, joined
from lowlight_torch.ops.curves import ramp
from lowlight_torch.ops.statistics import image_mean

_BLOCK = 8  # the side of JPEG's blocks
_MOST_SAMPLES = 768  # along each side


class Cells(NamedTuple):
    """Each field has one plane of `CELLS` by `CELLS`, or one value, for each channel and image."""

    colour: Tensor  # the channels' means, as `compressed`
    texture: Tensor  # the means of their squared grey, of the steps, and of the squared steps
    lines: Tensor  # `FLAT` times the number of the picture's rows, times that of its columns
    blocks: Tensor  # from 0 to 1


def measured(image: Tensor) -> Cells:
    views = (lattice(image, *shift) for shift in ((0, 0), (0, 1), (1, 0)))
    colour, texture, steps = _sampled(*views)
    # For each row and each column, the mean step along it and the mean step to the next one.
    along_rows, to_next_row = steps.mean(-1).unsqueeze(-2).split(1, -3)
    to_next_column, along_columns = steps.mean(-2, keepdim=True).split(1, -3)
    middles = torch.arange(CELLS, dtype=image.dtype, device=image.device).unsqueeze(-1)
    (rows, height), (columns, width) = _strips(along_rows, middles), _strips(along_columns, middles)
    means = product(product(rows, joined(colour, texture)), columns.mT)
    return Cells(*means.split(3, -3), height * width, _blocks(to_next_row, to_next_column))


def lattice(image: Tensor, down: int = 0, across: int = 0) -> Tensor:
    """Evenly spaced pixels, or their neighbours. Odd steps reach every place in a block."""
    for dim, shift, thinning in ((-2, down, 2), (-1, across, 0)):
        size = image.shape[dim] - 1
        if size > 0:
            step = 1 + at_least(size // _MOST_SAMPLES * 2, thinning)
            image = sliced(image.narrow(dim, shift, size), dim, (size + step - 1) // step, step)
    return image


def compressed(x: Tensor) -> Tensor:
    return x / (x + KNEE)


def expanded(x: Tensor) -> Tensor:
    return KNEE * x / (1 - x)


@formula(3, 3, 2)
def _sampled(pixel: Tensor, right: Tensor, below: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A step of s levels in the grey counts as s / (s + 1)."""
    total, colour = channel_sum(pixel), compressed(pixel)
    steps = torch.abs(joined(channel_sum(right), channel_sum(below)) - total)
    steps = steps / (steps + 3 * LEVEL)
    across, _ = channels(steps, 2)
    return colour, joined(torch.square(channel_sum(colour)), across, torch.square(across)), steps


def _strips(activity: Tensor, strips: Tensor) -> tuple[Tensor, Tensor]:
    """Each line's share in each strip, as if flat lines had no width; and the width of them all."""
    widths = clamp(activity, TRACE * FLAT, FLAT)
    ends = widths.cumsum(-1)
    total = ends[..., -1:]
    return _shares(ends, widths, total, strips), total


@formula(1)
def _shares(ends: Tensor, widths: Tensor, total: Tensor, strips: Tensor) -> Tensor:
    """A strip is a bell that is three cells wide, and this is its integral over the line."""
    scale = CELLS / total
    end = ends * scale - strips
    inside = ramp(CELLS - strips, -1.0, 2.0) - ramp(-strips, -1.0, 2.0)
    return (ramp(end, -1.0, 2.0) - ramp(end - widths * scale, -1.0, 2.0)) / inside


def _blocks(rows: Tensor, columns: Tensor) -> Tensor:
    """By how far the steps at one place in 8 exceed the others. The blocks may start anywhere."""
    by_place, chance = [], 0.0
    for steps in (rows, columns):
        if (count := steps.shape[-1] // _BLOCK) > 0:
            by_place.append(sliced(steps, -1, count * _BLOCK).unflatten(-1, (count, _BLOCK)).mean(-2))
            chance += CHANCE_LINES / steps.shape[-1]
    if not by_place:
        return image_mean(rows) * 0
    means = torch.cat(by_place, -2)
    return _plainness(means.amax(-1, keepdim=True).sum(-2, keepdim=True), means.sum((-2, -1), keepdim=True), chance)


@formula(1)
def _plainness(peak: Tensor, total: Tensor, chance: float) -> Tensor:
    usual = total / _BLOCK
    return ramp((peak - usual) / (usual + chance), BLOCKS_START, BLOCKS_PLAIN)
