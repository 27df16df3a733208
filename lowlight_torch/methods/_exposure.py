"""What AutoEnhance reads from a photo as a whole: its black level, and the gain that it lacks.

Both come from a few means over a grid of cells. Cells that hold no picture have no weight, and no
pixel counts for much, however bright it is.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._runtime import Setting, clip, row_product, stage
from lowlight_torch.ops.curves import gate, ramp
from lowlight_torch.ops.statistics import Grid, image_mean, row_means

_LEVEL = 1 / 255
# Pixels are averaged as x / (x + knee), so a white one counts about as one at twice the knee.
_KNEE = 48 * _LEVEL
# A whole row or column, or a cell, that varies less than this after that compression is flat.
_FLAT_LINE, _FLAT_CELL = 2e-3**2, 1e-3**2
# What is flat keeps a trace of weight, which decides when there is nothing else.
_LINE_TRACE, _CELL_TRACE = 1e-5, 3e-4

_VIDEO_BLACK = 16 * _LEVEL
# Most dark photos have something under the first level. From the second on, black is raised.
_RAISED_FLOORS = (8 * _LEVEL, 17 * _LEVEL)
_FLOOR_OFFSET = 4 * _LEVEL
_DARK_PHOTO = (0.5, 0.25)

_EXPOSURE_SCALE = 7.5
# Added to each cell, and then to their geometric mean: the darker a photo, the darker its result.
_CELL_OFFSET, _MEAN_OFFSET = 6.5 * _LEVEL, 6.3 * _LEVEL
# From this share of `brightness` on, the exposure fades out.
_FADE_FROM = 0.45
# Either halves the exposure: this contrast within the cells, or this share of lit cells.
_NIGHT_CONTRAST, _NIGHT_LIGHTS = 0.094, 0.083
_LIT = 7  # times the typical level

_SHADOW = 0.2
# Most good photos have more than the first share out of shadow; at the second the lift is full.
_UNSHADED_SHARES = (0.9, 0.6)
_BACKLIT_EXPOSURE = 2.0

# Cells of pure noise differ by less than this, plus this share of the variation within them.
_FAINTEST_PICTURE, _NOISE_SHARE = 0.35 * _LEVEL, 0.12


class Survey(NamedTuple):
    """A photo's cells. `picture` says how much of each holds one, and `weight` has a mean of 1."""

    lightest: Tensor
    darkest: Tensor
    contrast: Tensor
    picture: Tensor
    weight: Tensor
    lightness: Tensor  # the mean of `lightest`

    def means(self, *planes: Tensor) -> tuple[Tensor, ...]:
        return image_mean(torch.cat(planes, -3) * self.weight).split(1, -3)


def survey(image: Tensor, grid: Grid) -> Survey:
    """Each cell's lightest and darkest channel, and its contrast, with bars left out exactly."""
    # Every other row is enough. Rows are weighed and summed first, and then columns.
    rows = grid.rows[:, ::2]
    strips, heights = (row_product(rows, x) for x in _weighed_rows(image[..., ::2, :]))
    strips = strips / heights
    first, second, _ = ((strips * heights).sum(-2, True) / heights.sum(-2, True)).split(1, -3)
    columns = _varies(first, second)
    cells, widths = (row_product(grid.columns, x.mT).mT for x in (strips * columns, columns))
    cells = cells / widths

    first, second, _ = cells.split(1, -3)
    variance = clip(torch.addcmul(second, first, first, value=-1), low=0)
    picture = 2 * heights * widths * gate(variance, _FLAT_CELL)
    weight = picture + _CELL_TRACE
    weight = weight / image_mean(weight)
    room = 1 - cells
    lightest, _, darkest = (_KNEE * cells / room).split(1, -3)
    contrast = (variance + _FLAT_CELL).sqrt() / room[..., :1, :, :]
    return Survey(lightest, darkest, contrast, picture, weight, image_mean(lightest * weight))


@stage()
def _weighed_rows(image: Tensor) -> tuple[Tensor, Tensor]:
    """The lightest channel, its square and the darkest, times their row's weight; and that."""
    lightest, darkest = (x / (x + _KNEE) for x in (image.amax(-3, True), image.amin(-3, True)))
    square = lightest.square()
    weight = _varies(row_means(lightest), row_means(square))
    return torch.cat([lightest, square, darkest], -3) * weight, weight


def _varies(mean: Tensor, mean_square: Tensor) -> Tensor:
    return gate(torch.addcmul(mean_square, mean, mean, value=-1), _FLAT_LINE) + _LINE_TRACE


def black_level(cells: Survey) -> Tensor:
    """0 if the photo reaches black, and video's level 16 if nothing in it is darker than that."""
    # A mean of so high a negative power is nearly the minimum.
    powers = ((cells.darkest + _FLOOR_OFFSET) / _VIDEO_BLACK) ** -12
    floor = (image_mean(powers * cells.picture) + 1e-6) ** (-1 / 12) * _VIDEO_BLACK - _FLOOR_OFFSET
    # Flat shapes alone say nothing about black, and a bright photo need not hold any.
    evidence = gate(image_mean(cells.picture), 0.01) * ramp(cells.lightness, *_DARK_PHOTO)
    return _VIDEO_BLACK * ramp(floor, *_RAISED_FLOORS) * evidence


def missing_gain(cells: Survey, black: Setting, brightness: Setting, shadows: Setting) -> Tensor:
    """1 plus, roughly, the larger of what the whole photo lacks and what its shadows lack."""
    levels = clip(cells.darkest.lerp(cells.lightest, 0.5) - black, low=0) + _CELL_OFFSET
    logs = levels.log()
    mean_log, contrast, unshaded = cells.means(
        logs, cells.contrast, gate(cells.lightest.square(), _SHADOW**2)
    )
    typical, relative = mean_log.exp(), logs - mean_log
    lit, spread = cells.means(
        torch.sigmoid(4 * (relative - math.log(_LIT))), (relative.square() + 1e-5).sqrt()
    )

    lacking = ramp(cells.lightness / brightness, 1, _FADE_FROM)
    exposure = _EXPOSURE_SCALE * brightness * lacking / (typical + _MEAN_OFFSET)
    # Lights in the dark make far more contrast than a scene has that is merely underexposed.
    exposure = exposure / (1 + (contrast / _NIGHT_CONTRAST) ** 2 + (lit / _NIGHT_LIGHTS) ** 2)
    backlight = _BACKLIT_EXPOSURE * shadows * ramp(unshaded, *_UNSHADED_SHARES)
    # The hypotenuse, rounded off at zero, where it has a corner.
    extra = (exposure.square() + backlight.square() + 2**-8).sqrt() - 2**-4

    # Noise averages out over a cell, and a picture does not. Without one, the gain stays under 2.
    noise = _FAINTEST_PICTURE + _NOISE_SHARE * contrast * (typical + _KNEE)
    return 1 + (extra / (1 + extra)).lerp(extra, gate((spread * typical / noise).square(), 1))
