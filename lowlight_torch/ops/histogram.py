"""Histograms of values in [0, 1], and matching one image's to another's."""

import torch
from torch import Tensor

from lowlight_torch._kernels import Table, formula, kernel
from lowlight_torch._runtime import clamp_keeping_gradient, op, stage

LEVELS = 256
# Integer counts keep empty levels exactly empty, so that ties fall alike on every device.
_WHOLE_PIXEL = 4096
# One scatter fills two sums: the pixels at each level count in this unit, above their fractions.
_PIXEL_UNIT = 2**37


def split_level(x: Tensor) -> tuple[Tensor, Tensor]:
    """The 8-bit level at or below each value, and the fraction of the way to the next."""
    position = x * (LEVELS - 1)
    # Clamped as integers, so that not even a NaN can index out of bounds.
    level = position.detach().int().clamp(0, LEVELS - 2)
    return level, position - level


def count_shares(index: Tensor, lower: Tensor, upper: Tensor, bins: int) -> Tensor:
    """Along the last dimension, add `lower` to bin `index` and `upper` to the bin after it."""
    index, empty = index.long(), lower.new_zeros(*lower.shape[:-1], bins)
    return empty.scatter_add(-1, index, lower).scatter_add(-1, index + 1, upper)


@op
def match_histogram(image: Tensor, reference: Tensor) -> Tensor:
    """Give each plane of `image` the 256-bin histogram of that plane of `reference`.

    Each level goes to the reference's first level with the nearest cumulative share, and values
    between levels are interpolated. The table is piecewise constant in both images, so the
    gradient is that of the look-up alone.

    Args:
        image: `(..., H, W)` in [0, 1].
        reference: Planes with the same leading dimensions, of any height and width.

    >>> dark = torch.tensor([[0.0, 0.2, 0.4]])
    >>> ll.ops.match_histogram(dark, torch.tensor([[1.0, 0.6, 0.2]]))
    tensor([[0.2000, 0.6000, 1.0000]])
    """
    image = clamp_keeping_gradient(image)
    source, target = cumulative_counts(image), cumulative_counts(clamp_keeping_gradient(reference))
    if reference.shape[-2:] != image.shape[-2:]:
        target = target * (source[..., -1:] / target[..., -1:])
    return _look_up_stage(image, table=matching_table(source, target).to(image.dtype))


def cumulative_counts(image: Tensor) -> Tensor:
    """Each value is shared between its two nearest levels."""
    rows = _row_counts(image.detach())
    pixels = rows // _PIXEL_UNIT
    passed_up = (rows - pixels * _PIXEL_UNIT).sum(-2)
    return pixels.sum(-2).cumsum(-1) * _WHOLE_PIXEL - passed_up


@kernel("histograms.row_counts")
@stage()
def _row_counts(image: Tensor) -> Tensor:
    level, fraction = split_level(image)
    both = (fraction * _WHOLE_PIXEL).round().long() + _PIXEL_UNIT
    return both.new_zeros(*both.shape[:-1], LEVELS).scatter_add(-1, level.long(), both)


def matching_table(source: Tensor, target: Tensor) -> Tensor:
    """For each level of one cumulative histogram, the nearest of another, as `(..., 1, 256)`."""
    return (source.unsqueeze(-1) - target.unsqueeze(-2)).abs().argmin(-1).unsqueeze(-2)


def look_up(image: Tensor, table: Tensor) -> Tensor:
    """Take each plane through its `(..., 256)` table of levels, interpolating between them."""
    return _looked_up(image, table.unsqueeze(-2))


def through_table(image: Tensor, table: Tensor) -> Tensor:
    """`look_up` as a formula can call it, with a table shaped `(..., 1, 256)`."""
    level, fraction = split_level(image)
    table = (table / (LEVELS - 1)).expand(*image.shape[:-1], -1)
    level = level.long()
    return torch.lerp(table.gather(-1, level), table[..., 1:].gather(-1, level), fraction)


@formula()
def _looked_up(image: Tensor, table: Table) -> Tensor:
    return through_table(image, table)


_look_up_stage = stage()(_looked_up)
