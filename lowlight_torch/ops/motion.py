"""Telling motion from noise, cell by cell, between two frames that should show the same.

Motion is the squared difference that noise does not explain, in units of the noise's variance. How
much noise makes frames differ is read from the two themselves: a codec freezes some of it, and
cameras spread it over neighbouring pixels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._runtime import add_eps, stage
from lowlight_torch.ops.cells import (
    CELL,
    FLAT,
    cell_means,
    grey,
    neighbourhood,
    spread,
    weighted_mean,
    whole_cells,
)
from lowlight_torch.ops.clipping import fog_level
from lowlight_torch.ops.color import luma
from lowlight_torch.ops.quality import channel_squares
from lowlight_torch.ops.statistics import image_mean

# Up to this level sRGB is linear in light, so the variance of the noise grows with it. Above, the
# variance is about even. At black, this share of it remains.
_TOE, _AT_BLACK = 10 / 255, 0.1
# When everything moves, even the quietest cells change by more than noise. So the variance in time
# is held to this many times that within a frame, and that of the cells' luma and colour to this
# many times what independent pixels would give.
_MOST_IN_TIME, _MOST_IN_LUMA, _MOST_IN_COLOUR = 1.5, (1.5, 10), 16
# Within that, the luma's may reach these shares of the picture's detail, or of the colour's.
_DETAIL_SHARE, _COLOUR_SHARE = 0.1, 0.7
_MOST_LOCAL = 2  # some regions have more noise than the quiet ones
# What noise alone seldom passes: in a cell, over 2x2 cells, and over 6x6.
_ONE, _BLOCK, _WIDE = 10, 3.5, 1.4
# With more than this share of the picture in motion, distrust of the rest grows this steeply.
_MOST_MOVING, _DISTRUST = 0.4, 50


class Frame(NamedTuple):
    """A frame, and what a comparison needs that can be read from it alone.

    Attributes:
        pixels: `(..., C, H, W)`.
        cells: Their means.
        usual: The variance of each cell's noise, as a share of that above the toe.
        grain: That variance, at the most, as read within the frame.
        detail: The variance in time that a pan of one cell would cause, likewise scaled.
    """

    pixels: Tensor
    cells: Tensor
    usual: Tensor
    grain: Tensor
    detail: Tensor

    @staticmethod
    def of(pixels: Tensor) -> "Frame":
        cells = cell_means(whole := whole_cells(pixels))
        picture = grey(cells)
        usual = _AT_BLACK + (1 - _AT_BLACK) * (picture / _TOE).clamp(max=1)
        grain = _quiet_level(cell_means(_grain(whole) / usual, 3))
        return Frame(pixels, cells, usual, grain, _detail(picture) / image_mean(usual))


class Comparison(NamedTuple):
    """What two frames tell.

    Attributes:
        motion: That of each cell.
        cells: The other frame's.
        noise: The variance of white noise that would make the cells' luma differ as it does.
        fog: The mean of a black pixel, whose noise is clipped at zero.
    """

    motion: Tensor
    cells: Tensor
    noise: Tensor
    fog: Tensor


def compare(frame: Frame, other: Tensor, variance: Tensor | float = 1) -> Comparison:
    """`variance` is that of the other's noise in each cell, as a share of the frame's."""
    cells = cell_means(other)
    change = frame.cells - cells
    light = luma(change)
    squares = cell_means(_misfit(frame.pixels, other)) / other.shape[-3]
    fine = (squares - grey(change.square())).relu()
    # The squared differences of the pixels within a cell, of its luma and of its colour.
    one = torch.cat([fine, light.square(), grey((change - light).square())], -3)
    one = one / (frame.usual * (1 + variance))
    block = cell_means(one, 2)
    wide = neighbourhood(block)
    pixel, cell = _plausible(_quiet_level(wide), frame)

    graininess = (wide[..., :1, :, :] / (pixel + FLAT)).clamp(max=_MOST_LOCAL)
    expected = torch.cat([pixel + FLAT, add_eps(cell, FLAT / CELL**2)], -3)
    around = expected * graininess.clamp(min=1)
    around = (block / around - _BLOCK).relu() + (wide / around - _WIDE).relu()
    motion = spread(around, one, 2) + (one / expected - _ONE).relu()
    motion = motion.sum(-3, keepdim=True)
    moving = image_mean(motion.clamp(max=1))
    motion = motion + _DISTRUST * (moving - _MOST_MOVING).relu().square()

    fog = fog_level(grey(frame.cells), spread(graininess, one, 2) * pixel * frame.usual)
    return Comparison(motion, cells, cell[..., :1, :, :] * CELL**2, fog)


@stage()
def _misfit(frame: Tensor, other: Tensor) -> Tensor:
    return channel_squares(frame - other)


def _grain(frame: Tensor) -> Tensor:
    """The variance in each cell, between pixels two apart, less shading and straight edges."""
    rows = frame[..., ::CELL, :] - frame[..., 2::CELL, :]
    return grey((rows[..., ::CELL] - rows[..., 2::CELL]).square()) / 4


def _detail(picture: Tensor) -> Tensor:
    down, across = (picture.diff(dim=dim).square().sum((-2, -1), keepdim=True) for dim in (-2, -1))
    return (down + across) / (4 * picture.shape[-2] * picture.shape[-1])


def _quiet_level(variance: Tensor) -> Tensor:
    """The mean of each plane, leaving out the cells that are flat and those that stand out."""
    variance = add_eps(variance, FLAT / 100)
    live = 1 / (1 + (FLAT / variance).square())
    typical = weighted_mean(variance.log(), live).exp()
    ratio = (variance / (2 * typical)).clamp(max=100)
    return weighted_mean(variance, live / (1 + ratio.square().square()))


def _plausible(in_time: Tensor, frame: Frame) -> tuple[Tensor, Tensor]:
    """The part of the variances in time that can be noise: a pixel's, and a cell's two."""
    pixel, cell_luma, cell_colour = in_time.split(1, -3)
    pixel = pixel.minimum(frame.grain * _MOST_IN_TIME)
    independent = pixel / CELL**2
    cell_colour = cell_colour.minimum(independent * _MOST_IN_COLOUR)
    # Noise shows in colour too, and is small beside the picture's own detail. A pan is neither.
    least, most = (independent * times for times in _MOST_IN_LUMA)
    likely = (frame.detail * _DETAIL_SHARE).maximum(cell_colour * _COLOUR_SHARE)
    cell_luma = cell_luma.minimum(likely.maximum(least).minimum(most))
    return pixel, torch.cat([cell_luma, cell_colour], -3)
