"""What AutoEnhance reads from a photo as a whole: its black level, and the gain that it lacks.

Both come from a few means over a grid of cells. Cells that hold no picture have no weight, and no
pixel counts for much, however bright it is.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._runtime import Setting, clamp, materialize, stage
from lowlight_torch.ops.color import joined
from lowlight_torch.ops.curves import gate, ramp
from lowlight_torch.ops.statistics import every_nth_row, image_mean, row_means, weighted_strips

CELLS = 32  # along each side
_LEVEL = 1 / 255
# Pixels are averaged as x / (x + knee), so a white one counts about as one at twice the knee.
_KNEE = 48 * _LEVEL
# A whole row or column, or a cell, that varies less than this after that compression is flat.
_FLAT_LINE, _FLAT_CELL = 7e-4**2, 1e-3**2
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
# This contrast within the cells halves the exposure.
_NIGHT_CONTRAST = 0.094
# Lit cells add up to the first figure to that divisor, and half of it if they have this share.
_MOST_NIGHT, _NIGHT_LIGHTS = 5, 0.18
_LIT = 7  # times the typical level

_SHADOW = 0.2
# Most good photos have more than the first share out of shadow; at the second the lift is full.
_UNSHADED_SHARES = (0.9, 0.6)
_BACKLIT_EXPOSURE = 2.0

# Cells of pure noise differ by less than this, plus a share of the variation within them. Small
# cells average less of it away, so the share grows by the last figure over the picture's side.
_FAINTEST_PICTURE, _NOISE_SHARE, _NOISY_SIDE = 0.35 * _LEVEL, 0.09, 10


class Survey(NamedTuple):
    """A photo's cells. `picture` says how much of each holds one, and `weight` has a mean of 1."""

    lightest: Tensor
    darkest: Tensor
    contrast: Tensor
    picture: Tensor
    weight: Tensor
    lightness: Tensor  # the mean of `lightest`
    pixels: Tensor  # how many of the picture's were read

    def means(self, *planes: Tensor) -> tuple[Tensor, ...]:
        return image_mean(torch.cat(planes, -3) * self.weight).split(1, -3)


def survey(image: Tensor) -> Survey:
    """Each cell's lightest and darkest channel, and its contrast. The grid leaves out bars."""
    # Rows are weighed and shrunk first, and then columns. Every other row is enough.
    planes, rows = _weighed_rows(every_nth_row(image, 2))
    strips = weighted_strips(planes, rows, count=CELLS).transpose(-2, -1)
    columns = _varies(strips[..., :1, :, :])
    cells = weighted_strips(strips, columns, count=CELLS)
    pixels = rows.sum(-2, keepdim=True) * columns.sum(-2, keepdim=True)

    first, second, _ = cells.split(1, -3)
    variance = clamp(second - first.square(), low=0)
    picture = gate(variance, _FLAT_CELL)
    weight = picture + _CELL_TRACE
    weight = weight / image_mean(weight)
    room = 1 - cells
    lightest, _, darkest = (_KNEE * cells / room).split(1, -3)
    contrast = (variance + _FLAT_CELL).sqrt() / room[..., :1, :, :]
    lightness = image_mean(lightest * weight)
    return Survey(lightest, darkest, contrast, picture, weight, lightness, pixels)


@stage()
def _weighed_rows(image: Tensor) -> tuple[Tensor, Tensor]:
    """The lightest channel, its square and the darkest; and each row's weight."""
    lightest, darkest = _compressed(image.amax(-3, True)), _compressed(image.amin(-3, True))
    return joined(lightest, lightest.square(), darkest), _varies(lightest)


def _compressed(x: Tensor) -> Tensor:
    return materialize(x / (x + _KNEE))


def _varies(lines: Tensor) -> Tensor:
    # In two passes: from its mean square, float32 would not find a bright bar flat.
    return gate(row_means((lines - row_means(lines)).square()), _FLAT_LINE) + _LINE_TRACE


def black_level(cells: Survey) -> Tensor:
    """0 if the photo reaches black, and video's level 16 if nothing in it is darker than that."""
    # A mean of so high a negative power is nearly the minimum.
    powers = ((cells.darkest + _FLOOR_OFFSET) / _VIDEO_BLACK) ** -12
    floor = (image_mean(powers * cells.picture) + 1e-6) ** (-1 / 12) * _VIDEO_BLACK - _FLOOR_OFFSET
    # Flat shapes alone say nothing about black, and a bright photo need not hold any.
    evidence = ramp(image_mean(cells.picture), 0.1, 0.3) * ramp(cells.lightness, *_DARK_PHOTO)
    return _VIDEO_BLACK * ramp(floor, *_RAISED_FLOORS) * evidence


def missing_gain(cells: Survey, black: Setting, brightness: Setting, shadows: Setting) -> Tensor:
    """1 plus, roughly, the larger of what the whole photo lacks and what its shadows lack."""
    levels = clamp(cells.darkest.lerp(cells.lightest, 0.5) - black, low=0) + _CELL_OFFSET
    logs = levels.log()
    # A raised black hides contrast.
    contrasts = cells.contrast * (1 + black / (levels + _KNEE))
    mean_log, contrast, unshaded = cells.means(
        logs, contrasts, gate(cells.lightest.square(), _SHADOW**2)
    )
    typical, relative = mean_log.exp(), logs - mean_log
    lit, spread = cells.means(
        torch.sigmoid(4 * (relative - math.log(_LIT))), (relative.square() + 1e-6).sqrt()
    )

    lacking = ramp(cells.lightness / brightness, 1, _FADE_FROM)
    exposure = _EXPOSURE_SCALE * brightness * lacking / (typical + _MEAN_OFFSET)
    # Lights in the dark make far more contrast than a scene has that is merely underexposed.
    night = (contrast / _NIGHT_CONTRAST) ** 2 + _MOST_NIGHT * gate(lit, _NIGHT_LIGHTS)
    exposure = exposure / (1 + night)
    backlight = _BACKLIT_EXPOSURE * shadows * ramp(unshaded, *_UNSHADED_SHARES)
    # The hypotenuse, rounded off at zero, where it has a corner.
    extra = (exposure.square() + backlight.square() + 2**-8).sqrt() - 2**-4

    # Noise averages out over a cell, and a picture does not. Without one, the gain stays under 2.
    share = _NOISE_SHARE + _NOISY_SIDE * (cells.pixels + CELLS**2).rsqrt()
    noise = _FAINTEST_PICTURE + share * contrast * (typical + _KNEE)
    return 1 + (extra / (1 + extra)).lerp(extra, gate((spread * typical / noise).square(), 1))
