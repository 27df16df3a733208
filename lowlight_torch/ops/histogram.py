"""Histograms of values in [0, 1], and matching one image's to another's."""

from torch import Tensor

from lowlight_torch.ops._bands import by_bands

LEVELS = 256


def split_level(x: Tensor) -> tuple[Tensor, Tensor]:
    """The 8-bit level at or below each value, and the fraction of the way to the next."""
    position = x * (LEVELS - 1)
    # Clamped as integers, so that not even a NaN can index out of bounds.
    level = position.detach().long().clamp_min_(0).clamp_max_(LEVELS - 2)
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
    source, target = _cumulative_counts(image), _cumulative_counts(reference)
    if reference.shape[-2:] != image.shape[-2:]:
        target = target * (source[..., -1:] / target[..., -1:])
    return _remap(image, source, target)


def match_both_ways(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Each image with the other's histogram, counting each only once."""
    counts = _cumulative_counts(first), _cumulative_counts(second)
    return _remap(first, counts[0], counts[1]), _remap(second, counts[1], counts[0])


def _remap(image: Tensor, source: Tensor, target: Tensor) -> Tensor:
    nearest = (source.unsqueeze(-1) - target.unsqueeze(-2)).abs_().argmin(-1)
    table = nearest.to(image.dtype) / (LEVELS - 1)

    def look_up(band: Tensor) -> Tensor:
        level, fraction = split_level(band.flatten(-2))
        below, above = table.gather(-1, level), table[..., 1:].gather(-1, level)
        return below.lerp(above, fraction).view_as(band)

    return by_bands(look_up, image)


def _cumulative_counts(image: Tensor) -> Tensor:
    # Integer counts keep empty levels exactly empty, so that ties fall alike on every device.
    whole = 4096

    def count_rows(band: Tensor) -> Tensor:
        level, fraction = split_level(band)
        upper = fraction.mul_(whole).round_().long()
        return count_shares(level, whole - upper, upper, LEVELS)

    return by_bands(count_rows, image.detach()).sum(-2).cumsum(-1)
