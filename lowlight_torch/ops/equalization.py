"""Contrast-limited adaptive histogram equalisation with a true gradient, which kornia's lacks."""

import torch
from torch import Tensor

from lowlight_torch.ops._bands import by_bands
from lowlight_torch.ops._border import extend, mirror
from lowlight_torch.ops._pointwise import Setting
from lowlight_torch.ops.histogram import LEVELS, count_shares, split_level


def clahe(image: Tensor, clip_limit: Setting = 3.55, tiles: int = 8) -> Tensor:
    """Equalise each plane of `(..., H, W)`, with values in [0, 1], tile by tile.

    Values are shared linearly between the two nearest of 256 bins and the look-up is
    interpolated, so the result is continuous in the image.

    Args:
        image: The planes.
        clip_limit: The highest bin, as a multiple of the mean bin, as in OpenCV. MATLAB's limit
            c is 1 + 255 c. A tensor broadcasts against the image, one value a plane at most.
        tiles: Tiles along each side. The image is mirrored to fill the last ones.
    """
    if tiles < 1:
        raise ValueError(f"tiles must be at least 1, got {tiles}")
    shares = _tile_histograms(image, tiles)
    excess = (shares - clip_limit / LEVELS).relu()
    tables = (shares - excess + excess.mean(-1, keepdim=True)).cumsum(-1)
    return _look_up(image, tables.unflatten(-2, (tiles, tiles)))


def _tile_histograms(image: Tensor, tiles: int) -> Tensor:
    """`(..., tiles * tiles, 256)`, each summing to one."""
    for dim in (-2, -1):
        missing = -image.shape[dim] % tiles
        if missing:
            image = extend(image, dim, ([], mirror(image.shape[dim], missing)[1]))
    height, width = image.shape[-2] // tiles, image.shape[-1] // tiles
    by_tile = image.unflatten(-1, (tiles, width)).unflatten(-3, (tiles, height)).transpose(-3, -2)

    def count(values: Tensor) -> Tensor:
        level, fraction = split_level(values)
        return count_shares(level, 1 - fraction, fraction, LEVELS)

    return by_bands(count, by_tile.flatten(-2).flatten(-3, -2)) / (height * width)


def _look_up(image: Tensor, tables: Tensor) -> Tensor:
    """Interpolate between the two nearest levels in the tables of the four nearest tiles."""
    tiles = tables.shape[-2]
    for dim in (-3, -2):
        tables = extend(tables, dim, ([0], [tiles - 1]))
    flat, row_length = tables.flatten(-3), (tiles + 2) * LEVELS

    row, down = _place_among_tiles(image, image.shape[-2], tiles)
    column, right = _place_among_tiles(image, image.shape[-1], tiles)

    def look_up(band: Tensor, row: Tensor, down: Tensor) -> Tensor:
        level, fraction = split_level(band)
        index = level.add_(row * row_length).add_(column * LEVELS).flatten(-2)

        def in_tile(offset: int) -> Tensor:
            low, high = (flat[..., offset + step :].gather(-1, index) for step in (0, 1))
            return low.view_as(band).lerp(high.view_as(band), fraction)

        top = in_tile(0).lerp(in_tile(LEVELS), right)
        bottom = in_tile(row_length).lerp(in_tile(row_length + LEVELS), right)
        return top.lerp(bottom, down)

    return by_bands(look_up, image, row[:, None], down[:, None])


def _place_among_tiles(like: Tensor, size: int, tiles: int) -> tuple[Tensor, Tensor]:
    """For each pixel of a line, the padded tile before it and the fraction of the way onward."""
    tile_size = (size + tiles - 1) // tiles
    position = torch.arange(size, dtype=like.dtype, device=like.device) / tile_size + 0.5
    before = position.floor()
    return before.long(), position - before
