"""Contrast-limited adaptive histogram equalisation with a true gradient, which kornia's lacks."""

import torch
from torch import Tensor

from lowlight_torch._kernels import kernel
from lowlight_torch._runtime import Setting, clamp_keeping_gradient, op, stage
from lowlight_torch.ops._borders import mirror_index
from lowlight_torch.ops.histogram import LEVELS, count_shares, split_level


@op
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
    return equalize(clamp_keeping_gradient(image), clip_limit, tiles)


def _suits_kernel(image: Tensor, clip_limit: Setting, tiles: int) -> bool:
    """A tile's counts share 64 bits with their fractions."""
    is_small = image.shape[-2] * image.shape[-1] < tiles**2 * 2**24
    each = (*image.shape[:-2], 1, 1)
    return is_small and torch.broadcast_shapes(getattr(clip_limit, "shape", ()), each) == each


@kernel("histograms.equalize", suits=_suits_kernel)
def equalize(image: Tensor, clip_limit: Setting, tiles: int) -> Tensor:
    """`clahe`, for values that are known to lie in [0, 1]."""
    shares = _tile_histograms(image, tiles)
    excess = (shares - clip_limit / LEVELS).relu()
    tables = (shares - excess + excess.mean(-1, keepdim=True)).cumsum(-1)

    # One more tile on each side, a copy of its neighbour, gives every pixel four around it.
    around = torch.arange(-1, tiles + 1, device=image.device).clamp(0, tiles - 1)
    tables = tables.index_select(-2, (around[:, None] * tiles + around).flatten()).flatten(-2)
    rows, columns = (_place_among_tiles(image, size, tiles) for size in image.shape[-2:])
    return _look_up(image, rows[:, None], columns[None], tables=tables, tiles=tiles)


def _tile_histograms(image: Tensor, tiles: int) -> Tensor:
    """`(..., tiles * tiles, 256)`, each summing to one."""
    height, width = ((size + tiles - 1) // tiles for size in image.shape[-2:])
    rows, columns = (
        mirror_index(torch.arange(tiles * side, device=image.device), size)
        for side, size in zip((height, width), image.shape[-2:], strict=True)
    )
    leading = image.shape[:-2]
    filled = image.index_select(-2, rows).gather(-1, columns.expand(*leading, tiles * height, -1))
    by_tile = filled.reshape(*leading, tiles, height, tiles, width).transpose(-3, -2)
    level, fraction = split_level(by_tile.reshape(*leading, tiles * tiles, height * width))
    return count_shares(level, 1 - fraction, fraction, LEVELS) / (height * width)


def _place_among_tiles(like: Tensor, size: int, tiles: int) -> Tensor:
    """Where each pixel of a line lies, in tiles from the centre of the added one."""
    tile_size = (size + tiles - 1) // tiles
    return torch.arange(size, dtype=like.dtype, device=like.device) / tile_size + 0.5


@stage()
def _look_up(image: Tensor, rows: Tensor, columns: Tensor, *, tables: Tensor, tiles: int) -> Tensor:
    """Interpolate between the two nearest levels in the tables of the four nearest tiles."""
    level, fraction = split_level(image)
    row, column, row_length = rows.floor(), columns.floor(), (tiles + 2) * LEVELS
    index = ((level + row.int() * row_length) + column.long() * LEVELS).flatten(-2)

    def in_tile(offset: int) -> Tensor:
        low, high = (tables[..., offset + step :].gather(-1, index) for step in (0, 1))
        return torch.lerp(low.view_as(image), high.view_as(image), fraction)

    top = torch.lerp(in_tile(0), in_tile(LEVELS), columns - column)
    bottom = torch.lerp(in_tile(row_length), in_tile(row_length + LEVELS), columns - column)
    return torch.lerp(top, bottom, rows - row)
