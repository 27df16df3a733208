"""Telling motion from noise, cell by cell, between two frames that should show the same.

Motion is the squared difference that noise does not explain, in units of the noise's variance. How
much noise makes frames differ is read from the two themselves: a codec freezes some of it, and
cameras spread it over neighbouring pixels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._kernels import Table, Window, formula, kernel
from lowlight_torch._registration.clipping import fog_level, nearness_to_black
from lowlight_torch._registration.patterns import patterned_share
from lowlight_torch._runtime import Setting, add_eps, clamp, stage
from lowlight_torch.ops._cells import (
    CELL,
    FLAT,
    beside,
    cell_means,
    grey,
    mean_square,
    neighbourhood,
    spread,
    whole_cells,
)
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops.color import as_rgb, channel_sum, channels, joined, luma_of_rgb

# Up to this level sRGB is linear in light, so the variance of the noise grows with it. Above, the
# variance is about even. At black, this share of it remains.
_TOE, _AT_BLACK = 10 / 255, 0.1
# When everything moves, even the quietest cells change by more than noise. So the variance in time
# is held to this many times that within a frame, and that of the cells' luma and colour to this
# many times what independent pixels would give.
_MOST_IN_TIME, _USUAL_IN_LUMA, _MOST_IN_LUMA, _MOST_IN_COLOUR = 1.5, 1.5, 10, 16
# Within that, the luma's may reach these shares of the picture's detail, or of the colour's.
_DETAIL_SHARE, _COLOUR_SHARE = 0.1, 0.7
_MOST_LOCAL = 2  # some regions have more noise than the quiet ones
# What noise alone seldom passes: in a cell, over 2x2 cells, and over 6x6.
_ONE, _BLOCK, _WIDE = 10, 3.5, 1.4
# With more than this share of the picture in motion, distrust of the rest grows this steeply.
_MOST_MOVING, _DISTRUST = 0.4, 50
_PATTERN_DISTRUST = 400  # likewise, for the share in which a pattern is out of register
_AREA = CELL**2


class Frame(NamedTuple):
    """A frame, and what a comparison needs that can be read from it alone.

    Attributes:
        pixels: `(B, C, H, W)`.
        cells: Their means.
        greys: The mean of each cell's channels.
        usual: The variance of each cell's noise, as a share of that above the toe.
        grain: That variance, at the most, as read within the frame.
        detail: The variance in time that a pan of one cell would cause.
        mean_usual: The mean of `usual`.
    """

    pixels: Tensor
    cells: Tensor
    greys: Tensor
    usual: Tensor
    grain: Tensor
    detail: Tensor
    mean_usual: Tensor

    @staticmethod
    def of(pixels: Tensor) -> "Frame":
        cells = cell_means(whole := whole_cells(pixels), CELL)
        samples = [whole[..., y::CELL, x::CELL] for y in (0, 2) for x in (0, 2)]
        greys, usual, grain = _within_cells(cells, *samples)
        detail, mean_usual = image_mean(_between_cells(greys, usual)).split(1, -3)
        grain = _quiet_level(cell_means(grain, 3))
        return Frame(pixels, cells, greys, usual, grain, detail, mean_usual)


class Comparison(NamedTuple):
    """What two frames tell.

    Attributes:
        motion: That of each cell.
        distrust: What is to be added to the motion of all cells.
        cells: The other frame's.
        noise: The variance of white noise that would make the cells' luma differ as it does.
        fog: The mean of a black pixel, whose noise is clipped at zero.
    """

    motion: Tensor
    distrust: Tensor
    cells: Tensor
    noise: Tensor
    fog: Tensor


def compare(frame: Frame, other: Tensor, variance: Setting = 1.0) -> Comparison:
    """`variance` is that of the other's noise in each cell, as a share of the frame's."""
    cells, squares = cell_means(other, CELL), cell_means(_misfit(frame.pixels, other), CELL)
    one = _differences(as_rgb(frame.cells), as_rgb(cells), squares, frame.usual, variance)
    block = cell_means(one, 2)
    wide = neighbourhood(block)
    expected, noise = _plausible(_quiet_level(wide), frame.grain, frame.detail, frame.mean_usual)
    motion, terms = _motion(
        one, expected, *_excess(block, wide, expected), frame.greys, frame.usual
    )
    distrust, fog = _overall(image_mean(terms), patterned_share(frame.pixels, other))
    return Comparison(motion, distrust, cells, noise, fog)


def least_variance(variance: Tensor) -> Tensor:
    """Of a mean's cells, that of the well averaged ones: a power mean with the exponent -4."""
    return image_mean(variance**-4) ** -0.25


@formula(1, 1, 1)
def _within_cells(
    cells: Tensor, a: Tensor, b: Tensor, c: Tensor, d: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The grain is read from four pixels two apart, which cancels shading and straight edges."""
    greys = grey(cells)
    usual = _AT_BLACK + (1 - _AT_BLACK) * clamp(greys / _TOE, high=1)
    return greys, usual, mean_square((a - c) - (b - d)) / (4 * usual)


@formula(2)
def _between_cells(greys: Window, usual: Tensor) -> Tensor:
    here, below, right = beside(greys)
    return joined((torch.square(below - here) + torch.square(right - here)) / 4, usual)


@stage()
@formula(1)
def _misfit(frame: Tensor, other: Tensor) -> Tensor:
    return mean_square(frame - other)


@formula(3)
def _differences(
    cells: Tensor, others: Tensor, squares: Tensor, usual: Tensor, variance: Setting
) -> Tensor:
    """The squared differences of the pixels within a cell, of its luma and of its colour."""
    change = cells - others
    fine, light = torch.relu(squares - mean_square(change)), luma_of_rgb(change)
    return joined(fine, torch.square(light), mean_square(change - light)) / (usual * (1 + variance))


def _logarithms(variance: Tensor) -> tuple[Tensor, Tensor]:
    """With their weights, which leave out what is flat."""
    variance = add_eps(variance, FLAT / 100)
    return torch.log(variance), 1 / (1 + torch.square(FLAT / variance))


def _quiet_ones(variance: Tensor, typical: Tensor) -> tuple[Tensor, Tensor]:
    """With their weights, which also leave out what stands out."""
    variance = add_eps(variance, FLAT / 100)
    excess = torch.square(torch.square(clamp(variance / (2 * typical), high=100)))
    return variance, 1 / ((1 + torch.square(FLAT / variance)) * (1 + excess))


@kernel("cells.quiet_level", extra=(_logarithms, _quiet_ones), is_fusible=True)
def _quiet_level(variance: Tensor) -> Tensor:
    """The mean of each plane, leaving out the cells that are flat and those that stand out."""
    typical = _weighted_mean(*_logarithms(variance)).exp()
    return _weighted_mean(*_quiet_ones(variance, typical))


def _weighted_mean(x: Tensor, weight: Tensor) -> Tensor:
    return image_mean(x * weight) / image_mean(weight)


@formula(3, 1)
def _plausible(
    in_time: Tensor, grain: Tensor, detail: Tensor, mean_usual: Tensor
) -> tuple[Tensor, Tensor]:
    """The part of the three `_differences` that can be noise, and a `Comparison`'s `noise`."""
    pixel, luma, colour = channels(in_time, 3)
    pixel = torch.minimum(pixel, grain * _MOST_IN_TIME)
    independent = pixel / _AREA
    colour = torch.minimum(colour, independent * _MOST_IN_COLOUR)
    # Noise shows in colour too, and is small beside the picture's own detail. A pan is neither.
    likely = torch.maximum(detail / mean_usual * _DETAIL_SHARE, colour * _COLOUR_SHARE)
    likely = torch.maximum(likely, independent * _USUAL_IN_LUMA)
    luma = torch.minimum(luma, torch.minimum(likely, independent * _MOST_IN_LUMA))
    floor = FLAT / _AREA
    return joined(pixel + FLAT, add_eps(luma, floor), add_eps(colour, floor)), luma * _AREA


@formula(1, 1)
def _excess(block: Tensor, wide: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """The motion in and near each block of 2x2 cells, and the variance of its pixels' noise."""
    pixel, _, _ = channels(expected, 3)
    fine, _, _ = channels(wide, 3)
    graininess = clamp(fine / pixel, high=_MOST_LOCAL)
    local = expected * clamp(graininess, low=1)
    motion = torch.relu(block / local - _BLOCK) + torch.relu(wide / local - _WIDE)
    return channel_sum(motion), graininess * (pixel - FLAT)


@formula(1, 3)
def _motion(
    one: Tensor, expected: Tensor, nearby: Table, noise: Table, greys: Tensor, usual: Tensor
) -> tuple[Tensor, Tensor]:
    """Each cell's motion, and the terms whose means `_overall` takes."""
    motion = spread(nearby, greys, 2) + channel_sum(torch.relu(one / expected - _ONE))
    variance = spread(noise, greys, 2) * usual
    weight = nearness_to_black(greys, variance)
    return motion, joined(clamp(motion, high=1), weight * greys, weight * variance)


@formula(1, 1)
def _overall(means: Tensor, patterned: Tensor) -> tuple[Tensor, Tensor]:
    """The distrust and the fog."""
    moving, dark, noise = channels(means, 3)
    distrust = _DISTRUST * torch.square(torch.relu(moving - _MOST_MOVING))
    distrust = distrust + _PATTERN_DISTRUST * torch.square(torch.relu(patterned - _MOST_MOVING))
    return distrust, fog_level(dark, noise)
