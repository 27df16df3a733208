"""Telling motion from noise, cell by cell, between two frames that should show the same.

Motion is the squared difference that noise does not explain, in units of the noise's variance. How
much noise makes frames differ is read from the two themselves: a codec freezes some of it, and
cameras spread it over neighbouring pixels.
"""

import torch
from torch import Tensor

from lowlight_torch.ops.cells import CELL, FLAT, cell_means, weighted_mean
from lowlight_torch.ops.color import luma
from lowlight_torch.ops.filters import box_filter
from lowlight_torch.ops.statistics import image_mean

# Up to this level sRGB is linear in light, so the variance of the noise grows with it. Above, the
# variance is about even. At black, this share of it remains.
_TOE, _AT_BLACK = 10 / 255, 0.1
# When everything moves, even the quietest cells change by more than noise. So the variance in time
# is held to this many times that within a frame, and that of the cells' luma and colour to this
# many times what independent pixels would give.
_MOST_IN_TIME, _MOST_IN_LUMA, _MOST_IN_COLOUR = 1.5, (2.5, 10), 16
_DETAIL_SHARE = 0.2
_MOST_LOCAL = 2  # some regions have more noise than the quiet ones
# What noise alone rarely reaches: in a cell, over 3x3 cells, and over 7x7.
_ONE, _NEAR, _WIDE = 14, 5, 1.9
_FINE_ONE, _FINE_NEAR = 6, 4
# With more than this share of the picture in motion, the rest is not to be trusted either.
_MOST_MOVING = 0.4
# An estimate from one frame takes some texture for noise. If this share of it changes in time, the
# rest is taken to be such texture, and not frozen noise.
_CHANGING_SHARE = 0.45


def motion(frame: Tensor, other: Tensor, variance: Tensor | float = 1) -> tuple[Tensor, Tensor]:
    """Each cell's motion, and the share of the frame's noise that `other` does not repeat.

    `variance` is that of the other's noise in each cell, as a share of the frame's.
    """
    cells, other_cells = cell_means(frame), cell_means(other)
    picture = luma(cells + other_cells) / 2
    usual = _AT_BLACK + (1 - _AT_BLACK) * (picture / _TOE).clamp(0, 1)
    coarse = _squares(cells - other_cells)
    fine = (cell_means(luma(frame - other).square()) - coarse[..., :1, :, :]).relu()
    one = torch.cat([fine, coarse], -3) / (usual * (1 + variance))
    near = box_filter(torch.cat([one, _grain(frame) / usual], -3), 1)
    in_time, in_space = _quiet_level(near[..., ::2, ::2]).split([3, 1], -3)
    pixel, cell = _plausible(in_time, in_space, _detail(picture) / image_mean(usual))

    fine, grain = (x[..., :1, :, :] / (pixel + FLAT) for x in (one, near))
    expected = (cell + FLAT / CELL**2) * grain.clamp(1, _MOST_LOCAL)
    one, near = (x[..., 1:3, :, :] / expected for x in (one, near))
    excess = (one - _ONE).relu() + (near - _NEAR).relu() + (box_filter(near, 2) - _WIDE).relu()
    moved = excess.sum(-3, keepdim=True) + (fine - _FINE_ONE).relu() + (grain - _FINE_NEAR).relu()
    moved = moved + 4 * (image_mean(moved.clamp(max=1)) - _MOST_MOVING).relu()
    return moved, (pixel / (_CHANGING_SHARE * in_space + FLAT)).clamp(max=1)


def _squares(difference: Tensor) -> Tensor:
    """The square of its luma, and the mean square of what is left, its colour."""
    grey = luma(difference)
    return torch.cat([grey.square(), (difference - grey).square().mean(-3, keepdim=True)], -3)


def _grain(frame: Tensor) -> Tensor:
    """The variance within each cell, between pixels two apart, less shading and straight edges."""
    x = luma(frame[..., ::2, ::2])
    for dim in (-2, -1):
        x = x - x.roll(1, dim)
    return cell_means(x.square(), CELL // 2) / 4


def _detail(picture: Tensor) -> Tensor:
    """The variance in time that a pan of one cell a frame would cause."""
    down, across = (picture.diff(dim=dim).square().sum((-2, -1), keepdim=True) for dim in (-2, -1))
    return (down + across) / (4 * picture.shape[-2] * picture.shape[-1])


def _quiet_level(variance: Tensor) -> Tensor:
    """The mean of each plane, leaving out the cells that are flat and those that stand out."""
    variance = variance + FLAT / 100
    live = 1 / (1 + (FLAT / variance).square())
    level = weighted_mean(variance.log(), live).exp()
    for _ in range(2):
        ratio = (variance / (2 * level)).clamp(max=100)
        level = weighted_mean(variance, live / (1 + ratio.square().square()))
    return level


def _plausible(in_time: Tensor, in_space: Tensor, detail: Tensor) -> tuple[Tensor, Tensor]:
    """The part of the variances in time that can be noise: a pixel's, and a cell's two."""
    pixel, cell_luma, cell_colour = in_time.split(1, -3)
    pixel = pixel.minimum(in_space * _MOST_IN_TIME)
    independent = pixel / CELL**2
    # Above a little, it must be small beside the picture's own detail, which a pan's change is not.
    most = (detail * _DETAIL_SHARE).clamp(*(independent * times for times in _MOST_IN_LUMA))
    cell = (cell_luma.minimum(most), cell_colour.minimum(independent * _MOST_IN_COLOUR))
    return pixel, torch.cat(cell, -3)
