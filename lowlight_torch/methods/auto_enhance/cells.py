"""Measuring a photo: a few means over a grid of cells, and how plainly its blocks show.

Lines of one flat colour are left out of the grid, so bars and padding change nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import at_least, clamp, exact_product, has_dynamic_size
from lowlight_torch.methods.auto_enhance.constants import (
    CELLS,
    CHANCE_LINES,
    FLAT,
    KNEE,
    LEVEL,
    PLAIN_BLOCKS,
    SAMPLES,
    TRACE,
)
from lowlight_torch.ops._borders import sliced
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import gate, ramp
from lowlight_torch.ops.color import channel_sum, channels, joined, lightest

_BLOCK = 8  # the side of JPEG's blocks


class Cells(NamedTuple):
    colour: Tensor
    level: Tensor  # halfway between the mean of the channels and the lightest
    contrast: Tensor  # the standard deviation within the cell, over its grey plus `KNEE`
    steps: Tensor  # the mean step between neighbours, from 0 to 1
    squared_steps: Tensor
    weight: Tensor  # how far the cell holds a picture, scaled to a mean of 1
    # The others have one value for each image.
    coverage: Tensor  # the share of cells that hold a picture
    pixels: Tensor  # how many of the picture's were read
    blocks: Tensor  # from 0 to 1


def measured(image: Tensor) -> Cells:
    colour, texture, steps = _sampled(*_with_neighbours(image))
    along_rows, to_next_row, to_next_column, along_columns = _line_means(steps)
    means, pixels = _means(joined(colour, texture), along_rows, along_columns, CELLS)
    colour, grey_squares, steps, squared_steps = means.split([3, 1, 1, 1], -3)
    colour, level, contrast, picture = _described(colour, grey_squares, steps)
    coverage, blocks = image_mean(picture), _blocks(to_next_row, to_next_column, pixels)
    weight = picture / coverage
    return Cells(colour, level, contrast, steps, squared_steps, weight, coverage, pixels, blocks)


def colour_cells(image: Tensor, count: int) -> Tensor:
    """The channels' plain means in `count` by `count` cells."""
    views = _with_neighbours(image)
    along_rows, _, _, along_columns = _line_means(_sampled(*views)[2])
    return _means(views[0], along_rows, along_columns, count)[0]


def lattice(image: Tensor, down: int = 0, across: int = 0) -> Tensor:
    """Evenly spaced pixels, or their neighbours. Odd steps reach every place in a block."""
    # Rows are thinned sooner, since skipping them saves more time.
    for dim, shift, lead in ((-2, down, SAMPLES // 3), (-1, across, 0)):
        size = image.shape[dim] - 1
        if size > 0:
            step = 1 + (size + lead) // SAMPLES * 2
            count = (size + step - 1) // step
            if has_dynamic_size(image):  # Such an export cannot work out that this holds.
                count = at_least(count, 2 * _BLOCK)
            image = sliced(image.narrow(dim, shift, size), dim, count, step)
    return image


def onset(x: Tensor, full: float) -> Tensor:
    return ramp(x, full / 2, full)


def _with_neighbours(image: Tensor) -> list[Tensor]:
    return [lattice(image, *shift) for shift in ((0, 0), (0, 1), (1, 0))]


@formula(3, 3, 2)
def _sampled(pixel: Tensor, right: Tensor, below: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A step of s levels in the grey counts as s / (s + 1)."""
    total, colour = channel_sum(pixel), pixel / (pixel + KNEE)
    steps = torch.abs(joined(channel_sum(right), channel_sum(below)) - total)
    steps = torch.relu(steps - 1e-6)  # Or rounding would choose the slope between equal greys.
    steps = steps / (steps + 3 * LEVEL)
    across, _ = channels(steps, 2)
    return colour, joined(torch.square(channel_sum(colour)), across, torch.square(across)), steps


@formula(3, 1, 1, 1)
def _described(
    compressed: Tensor, grey_squares: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    grey, colour = channel_sum(compressed), KNEE * compressed / (1 - compressed)
    contrast = torch.sqrt(torch.relu(grey_squares - torch.square(grey)) + 1e-6) / (3 - grey)
    level = (channel_sum(colour) / 3 + lightest(colour)) / 2
    return colour, level, contrast, gate(steps + contrast * contrast, FLAT) + TRACE


def _line_means(steps: Tensor) -> tuple[Tensor, ...]:
    """Each row's mean step across and down, and each column's likewise."""
    return *steps.mean(-1).unsqueeze(-2).split(1, -3), *steps.mean(-2, keepdim=True).split(1, -3)


def _means(
    planes: Tensor, along_rows: Tensor, along_columns: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The cells' means, exact enough to take a variance from, and how many pixels count."""
    strips, sides = torch.arange(count, dtype=planes.dtype, device=planes.device).unsqueeze(-1), []
    for activity in (along_rows, along_columns):
        widths = _widths(activity)  # Flat lines have next to none.
        ends = _running_sums(widths)
        sides.append(ends[..., -1:])
        shares = _shares(ends, widths, sides[-1], strips, count)
        planes = exact_product(shares, planes).transpose(-2, -1)
    return planes, sides[0] * sides[1]


def _running_sums(x: Tensor) -> Tensor:
    if not has_dynamic_size(x):
        return x.cumsum(-1)
    # `cumsum` would tie the graph to this length, so it runs on the longest that there can be.
    places = torch.arange(SAMPLES, device=x.device).clamp(max=x.shape[-1] - 1)
    sums = x.index_select(-1, places).cumsum(-1)
    return sums.index_select(-1, torch.arange(x.shape[-1], device=x.device))


@formula(1)
def _widths(activity: Tensor) -> Tensor:
    return clamp(activity / FLAT, TRACE, 1.0)


@formula(1)
def _shares(ends: Tensor, widths: Tensor, total: Tensor, strips: Tensor, count: float) -> Tensor:
    """A strip is a bell that is three cells wide, and this is its integral over the line."""
    scale = count / total
    end = ends * scale - strips
    inside = ramp(count - strips, -1.0, 2.0) - ramp(-strips, -1.0, 2.0)
    return (ramp(end, -1.0, 2.0) - ramp(end - widths * scale, -1.0, 2.0)) / inside


def _blocks(rows: Tensor, columns: Tensor, pixels: Tensor) -> Tensor:
    """By how far the steps at one place in 8 exceed the others. The blocks may start anywhere."""
    by_place, chance = [], 0.0
    for steps in (rows, columns):
        if (count := steps.shape[-1] // _BLOCK) > 0:
            whole = sliced(steps, -1, count * _BLOCK)
            by_place.append(whole.unflatten(-1, (count, _BLOCK)).mean(-2))
            chance += CHANCE_LINES / steps.shape[-1]
    if not by_place:
        return image_mean(rows) * 0
    means = torch.cat(by_place, -2)
    peak = means.amax(-1, keepdim=True).sum(-2, keepdim=True)
    # Bars dilute the steps, so chance counts by the share of the pixels that hold the picture.
    chance /= rows.shape[-1] * columns.shape[-1]
    return _plainness(peak, means.sum((-2, -1), keepdim=True), chance, pixels)


@formula(1)
def _plainness(peak: Tensor, total: Tensor, chance: float, pixels: Tensor) -> Tensor:
    usual = total / _BLOCK
    return ramp((peak - usual) / (usual + chance * pixels), PLAIN_BLOCKS / 4, PLAIN_BLOCKS)
