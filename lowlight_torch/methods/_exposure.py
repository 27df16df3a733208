"""What AutoEnhance reads from a photo as a whole: its black level, its floor, and its gain.

All come from a few means over a grid of cells. Cells that hold no picture have no weight, and no
pixel counts for much, however bright it is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._runtime import Setting, clamp, stage
from lowlight_torch.ops._statistics import every_nth_row, image_mean, row_means, weighted_strips
from lowlight_torch.ops._switches import gate, ramp
from lowlight_torch.ops.color import joined
from lowlight_torch.ops.filters import box_filter

CELLS = 32  # along each side
_LEVEL = 1 / 255
# Pixels are averaged as x / (x + knee), so a white one counts about as one at twice the knee.
_KNEE = 48 * _LEVEL
# A whole row or column, or a cell, that varies less than this after that compression is flat.
_FLAT_LINE, _FLAT_CELL = 7e-4**2, 1e-3**2
# What is flat keeps a trace of weight, which decides when there is nothing else.
_LINE_TRACE, _CELL_TRACE = 1e-5, 3e-4

# The darkest cells are found by a minimum that is this soft.
_SOFTNESS = 0.14 * _LEVEL
# Rounding alone lifts a cell this far above them.
_LEAST_RISE = 0.75 * _LEVEL
# A cell that differs from its neighbours' mean by less than this shows nothing.
_BLANK = 0.06 * _LEVEL
# The mean lightnesses between which a photo's darkest cells come to be taken for black.
_DARK_PHOTO, _DARK_VIDEO = (0.55, 0.4), (0.5, 0.25)
# In a thumbnail the darkest cell is a few pixels, which should not move all the others.
_FEW_PIXELS = 2 * CELLS**2

_VIDEO_BLACK = 16 * _LEVEL
# Most dark photos have something under the first level. From the second on, black is video's.
_RAISED_LOWS = (11 * _LEVEL, 16 * _LEVEL)
# At this contrast, the darkest pixels lie as far under the darkest cells as the rest rise above.
_DEEP_CONTRAST = 0.175

_LIGHT = 0.9
# Each sign of night, alone, makes it half certain at this value.
_NIGHT_GRAIN, _NIGHT_SKEW, _NIGHT_CONTRAST, _NIGHT_VOID = 2.5 * _LEVEL, 2.2, 0.195, 0.28
# So does this share of lights. Their sign levels off, so that a growing lamp meets no cliff.
_NIGHT_LIGHTS, _MOST_LIGHTS = 0.04, 1.7
_NIGHT_FLOOR = 10.4 * _LEVEL
# A floor this many times as high as a coloured veil leaves it almost unlifted. Colour counts as a
# veil where it exceeds this share of the rise.
_VEIL_MARGIN, _VEIL_RISE = 2.2, 0.8

_EXPOSURE_SCALE = 7.0
# Added to each cell, and then to their geometric mean: the darker a photo, the darker its result.
_CELL_OFFSET, _MEAN_OFFSET = 6.5 * _LEVEL, 8 * _LEVEL
# From this share of `brightness` on, the exposure fades out.
_FADE_FROM = 0.5
# This contrast within the cells halves the exposure.
_HALVING_CONTRAST = 0.112
# The darkest cells rise to no more than this times `brightness`. Higher, they look like fog.
_FOG = 88 * _LEVEL
# A scene with less skew than this is flat or hazy, and need not hold anything black.
_FLAT_SKEW = 0.2
# From this much grain on, the lowest levels of the darkest cells are a veil, and count this many
# times more towards fog.
_VEILING_GRAIN, _VEIL_DEPTH, _VEIL_FOG = 0.8 * _LEVEL, 10 * _LEVEL, 2.0
# Exposure times contrast stays under this times `brightness`.
_HARSH = 8.4
# Plain blocks add this share to that contrast, and this much skew adds as much as it had.
_BLOCK_CONTRAST, _HARSH_SKEW = 0.85, 0.9

_SHADOW = 0.2
# Most good photos have more than the first share out of shadow; at the second the lift is full.
_UNSHADED_SHARES = (0.88, 0.6)
_BACKLIT_EXPOSURE, _LEAST_SHADOWS = 2.0, 0.1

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


class Depths(NamedTuple):
    """The darkest cells, and how the others stand above them. None of it depends on `black`."""

    low: Tensor  # their darkest channel
    high: Tensor  # their lightest
    rise: Tensor  # the geometric mean of each cell's height above them
    skew: Tensor  # by what share the arithmetic mean exceeds that
    void: Tensor  # the share of cells that are both low and blank
    evidence: Tensor  # 0 where the photo says nothing about black


class Flaws(NamedTuple):
    noise: Tensor
    blocking: Tensor

    def grain(self) -> Tensor:  # Torch 2.9 cannot compile a property of a named tuple.
        """Only a camera that is short of light makes noise that outlives compression."""
        return self.noise * self.blocking


def survey(image: Tensor) -> Survey:
    """Each cell's lightest and darkest channel, and its contrast. The grid leaves out bars."""
    cells, pixels = _cells(*_weighed_rows(every_nth_row(image, 2)), count=CELLS)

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


def colour_cells(image: Tensor, count: int) -> Tensor:
    """The channels' means in `count` by `count` cells, likewise without bars."""
    rows = every_nth_row(image, 2)
    lightest = _compressed(rows.amax(-3, True))
    return _cells(torch.cat([lightest, rows], -3), _varies(lightest), count=count)[0][..., 1:, :, :]


def _cells(planes: Tensor, rows: Tensor, *, count: int) -> tuple[Tensor, Tensor]:
    """The means, and how many pixels count. Columns are weighed by the first plane."""
    strips = weighted_strips(planes, rows, count=count).transpose(-2, -1)
    columns = _varies(strips[..., :1, :, :])
    pixels = rows.sum(-2, keepdim=True) * columns.sum(-2, keepdim=True)
    return weighted_strips(strips, columns, count=count), pixels


@stage()
def _weighed_rows(image: Tensor) -> tuple[Tensor, Tensor]:
    """The lightest channel, its square and the darkest; and each row's weight."""
    lightest, darkest = _compressed(image.amax(-3, True)), _compressed(image.amin(-3, True))
    return joined(lightest, lightest.square(), darkest), _varies(lightest)


def _compressed(x: Tensor) -> Tensor:
    return x / (x + _KNEE)


def _varies(lines: Tensor) -> Tensor:
    # In two passes: from its mean square, float32 would not find a bright bar flat.
    return gate(row_means((lines - row_means(lines)).square()), _FLAT_LINE) + _LINE_TRACE


def depths(cells: Survey) -> Depths:
    """A room that is merely underexposed has picture all the way down. A night has a void."""
    ends = torch.cat([cells.darkest, cells.lightest], -3)
    terms = ((cells.picture + 1e-6) / CELLS**2).log() - ends / _SOFTNESS
    least = -_SOFTNESS * terms.logsumexp((-2, -1), keepdim=True)
    low, high = least.split(1, -3)

    levels = (cells.darkest + cells.lightest) / 2
    heights = clamp(levels - (low + high) / 2, low=0) + _LEAST_RISE
    heights = heights / (1 + heights / _KNEE)
    mean, mean_log = cells.means(heights, heights.log())
    rise = mean_log.exp()
    # Noise averages out over a cell, so what sets it off from its neighbours is picture.
    structure = box_filter((levels - box_filter(levels, 1)).square(), 1)
    (void,) = cells.means((1 - gate(heights, mean)) / (1 + structure / _BLANK**2))

    # Flat shapes alone say nothing about black, and a bright photo need not hold any.
    evidence = ramp(image_mean(cells.picture), 0.2, 0.4) * ramp(cells.lightness, *_DARK_PHOTO)
    return Depths(low, high, rise, mean / rise - 1, void, evidence)


def black_level(cells: Survey, depth: Depths) -> Tensor:
    """Just under the darkest cells, and video's level 16 if nothing is darker than that."""
    video = _VIDEO_BLACK * ramp(depth.low, *_RAISED_LOWS) * ramp(cells.lightness, *_DARK_VIDEO)
    video = video * ramp(image_mean(cells.picture), 0.05, 0.15)  # A blank frame says nothing.
    (contrast,) = cells.means(_contrasts(cells, video))
    darkest = depth.low - depth.rise * (contrast / _DEEP_CONTRAST) ** 2
    return torch.maximum(video, darkest * gate(cells.pixels, _FEW_PIXELS) * depth.evidence)


def floor_level(cells: Survey, depth: Depths, black: Setting, flaws: Flaws) -> Tensor:
    """The height above black under which a night photo holds noise and rounding, but no picture.

    A photo that holds lights was exposed for them, and its depths were given up.
    """
    contrast, lights = cells.means(
        _contrasts(cells, black), gate(cells.lightest.square(), _LIGHT**2)
    )
    signs = (
        _MOST_LIGHTS * lights / (lights + (_MOST_LIGHTS - 1) * _NIGHT_LIGHTS)
        + flaws.grain() / _NIGHT_GRAIN
        + (depth.skew / _NIGHT_SKEW) ** 2
        + (contrast / _NIGHT_CONTRAST) ** 2
        + (depth.void / _NIGHT_VOID) ** 2
    )
    night = signs**5 / (1 + signs**5)
    # Black is grey. Colour that is left in the darkest cells, and outweighs the rise, is a veil.
    veil = clamp(depth.high - black - _VEIL_RISE * depth.rise * (1 - night / 2), low=0)
    veil = veil * gate(cells.pixels, _FEW_PIXELS)
    return clamp((_NIGHT_FLOOR * night + _VEIL_MARGIN * veil) * depth.evidence, high=1)


def _levels(cells: Survey, black: Setting) -> Tensor:
    return clamp((cells.darkest + cells.lightest) / 2 - black, low=0) + _CELL_OFFSET


def _contrasts(cells: Survey, black: Setting) -> Tensor:
    """A raised black hides contrast."""
    return cells.contrast * (1 + black / (_levels(cells, black) + _KNEE))


def missing_gain(
    cells: Survey,
    depth: Depths,
    black: Setting,
    flaws: Flaws,
    brightness: Setting,
    shadows: Setting,
) -> Tensor:
    """1 plus, roughly, the larger of what the whole photo lacks and what its shadows lack."""
    logs = _levels(cells, black).log()
    mean_log, contrast, unshaded = cells.means(
        logs, _contrasts(cells, black), gate(cells.lightest.square(), _SHADOW**2)
    )
    typical = mean_log.exp()
    (spread,) = cells.means(((logs - mean_log).square() + 1e-6).sqrt())

    lacking = ramp(cells.lightness / brightness, 1, _FADE_FROM)
    exposure = _EXPOSURE_SCALE * brightness * lacking / (typical + _MEAN_OFFSET)
    # Lights in the dark make far more contrast than a scene has that is merely underexposed.
    exposure = exposure / (1 + (contrast / _HALVING_CONTRAST) ** 2)
    backlight = _BACKLIT_EXPOSURE * ramp(unshaded, *_UNSHADED_SHARES)
    # The square of `shadows`, but with a slope at 0, where learning may start.
    asked = shadows * shadows + shadows * (shadows < _LEAST_SHADOWS) * (_LEAST_SHADOWS - shadows)
    # The hypotenuse, rounded off at zero, where it has a corner.
    extra = (exposure.square() + asked * backlight.square() + 2**-8).sqrt() - 2**-4
    # Where the lights stand far above the rest, the darkest cells were black, and must stay dark.
    height = clamp(depth.high - black, low=0)
    veil = _VEIL_FOG * clamp(height, high=_VEIL_DEPTH) * gate(flaws.grain(), _VEILING_GRAIN)
    fog = (height * gate(depth.skew, _FLAT_SKEW) + veil) * depth.evidence / (_FOG * brightness)
    # The exposure magnifies the blotches that compression leaves, and the glow around lights.
    harsh = 1 + _BLOCK_CONTRAST * flaws.blocking + (depth.skew / _HARSH_SKEW) ** 2
    harsh = contrast * harsh / (_HARSH * brightness)
    extra = extra / (1 + (extra * fog) ** 8 + (extra * harsh) ** 8) ** (1 / 8)

    # Noise averages out over a cell, and a picture does not. Without one, the gain stays under 2.
    share = _NOISE_SHARE + _NOISY_SIDE * (cells.pixels + CELLS**2).rsqrt()
    chance = _FAINTEST_PICTURE + share * contrast * (typical + _KNEE)
    return 1 + (extra / (1 + extra)).lerp(extra, gate((spread * typical / chance).square(), 1))
