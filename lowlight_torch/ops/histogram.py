"""Histograms of values in [0, 1], and matching one image's to another's."""

from torch import Tensor

LEVELS = 256


def split_level(x: Tensor) -> tuple[Tensor, Tensor]:
    """The 8-bit level at or below each value, and the fraction of the way to the next."""
    position = x * (LEVELS - 1)
    # Clamped as integers, so that not even a NaN can index out of bounds.
    level = position.detach().long().clamp(0, LEVELS - 2)
    return level, position.sub_(level)


def count_shares(index: Tensor, lower: Tensor, upper: Tensor, bins: int) -> Tensor:
    """Along the last dimension, add `lower` to bin `index` and `upper` to the bin after it."""
    counts = lower.new_zeros(*lower.shape[:-1], bins).scatter_add_(-1, index, lower)
    return counts.scatter_add_(-1, index + 1, upper)


def match_histogram(image: Tensor, reference: Tensor) -> Tensor:
    """Give each plane of `image` the 256-bin histogram of that plane of `reference`.

    Each level goes to the reference's first level with the nearest cumulative share, and values
    between levels are interpolated. The two may differ in height and width. The table is
    piecewise constant in both images, so the gradient is that of the look-up alone.

    >>> dark = torch.tensor([[0.0, 0.2, 0.4]])
    >>> ll.ops.match_histogram(dark, torch.tensor([[1.0, 0.6, 0.2]]))
    tensor([[0.2000, 0.6000, 1.0000]])
    """
    level, fraction = split_level(image.flatten(-2))
    source = _cumulative_shares(level, fraction)
    target = _cumulative_shares(*split_level(reference.flatten(-2)))
    nearest = (source.unsqueeze(-1) - target.unsqueeze(-2)).abs_().argmin(-1)
    table = nearest.to(image.dtype) / (LEVELS - 1)
    matched = table.gather(-1, level).lerp(table[..., 1:].gather(-1, level), fraction)
    return matched.view_as(image)


def _cumulative_shares(level: Tensor, fraction: Tensor) -> Tensor:
    # Integer counts keep empty levels exactly empty, so that ties fall alike on every device.
    whole = 4096
    upper = (fraction.detach() * whole).round_().long()
    cumulative = count_shares(level, whole - upper, upper, LEVELS).cumsum(-1)
    return cumulative.to(fraction.dtype) / (whole * level.shape[-1])
