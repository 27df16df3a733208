"""Blending exposures band by band, after Mertens, Kautz and Van Reeth (2009).

The blend is linear and the shares sum to one, so it equals the first image plus the blend of what
the later ones would change in it. That spares one image's pyramids, and returns copies exactly.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._runtime import Setting, exp, materialize, op, refusing_smaller, stage, stencil
from lowlight_torch.ops.pyramid import count_levels, down, up

# One factor of a weight: a positive measure, and its exponent.
Factor = tuple[Tensor, Setting]
# From planes and settings, the exposures `(..., N, C, H, W)` and their `later_shares`.
Weigh = Callable[..., tuple[Tensor, Tensor]]

_LEAST_WEIGHT = 1e-35


def weight_of(*factors: Factor) -> Tensor:
    return reduce(torch.mul, [x if _is_one(exponent) else x**exponent for x, exponent in factors])


def product_of_powers(*factors: Factor) -> Tensor:
    """`weight_of` a bracket, scaled at each pixel so that high powers do not underflow."""
    if all(_is_one(exponent) for _, exponent in factors):
        return weight_of(*factors)
    logarithms = reduce(torch.add, [x.log() * exponent for x, exponent in factors])
    return exp(logarithms - logarithms.detach().amax(-4, keepdim=True))


def later_shares(weights: Tensor) -> Tensor:
    """The weights over their sum, for all exposures but the first."""
    return materialize(later(weights) / weights.sum(-4, keepdim=True))


def positive(weights: Tensor) -> Tensor:
    """Weights that can be shared out: where none is above zero, all are equal."""
    return weights.clamp_min(_LEAST_WEIGHT)


def _is_one(exponent: Setting) -> bool:
    return not isinstance(exponent, Tensor) and exponent == 1


@op
def normalize_weights(weights: Tensor) -> Tensor:
    """Scale weights so that they sum to one over the exposures at each pixel.

    Args:
        weights: `(..., N, 1, H, W)`, not negative. Where all N are zero, each becomes 1 / N.
    """
    _check_stacked(weights)
    weights = positive(weights)
    return weights / weights.sum(-4, keepdim=True)


@op
def blend(images: Tensor | Sequence[Tensor], weights: Tensor, levels: int | None = None) -> Tensor:
    """Laplacian pyramids of the images times Gaussian pyramids of the weights, summed, collapsed.

    Args:
        images: `(..., N, C, H, W)`, or a sequence of N images.
        weights: `(..., N, 1, H, W)`, not negative. They are normalised here.
        levels: How many levels the pyramids have. The default is all that the size allows.

    Returns:
        `(..., C, H, W)`, not clamped.

    >>> bracket = torch.rand(2, 3, 32, 32)
    >>> ll.ops.blend(bracket, ll.ops.well_exposedness(bracket)).shape
    torch.Size([3, 32, 32])
    """
    _check_stacked(weights)
    images = images if isinstance(images, Tensor) else torch.stack(list(images), -4)
    if images.shape[-4] != weights.shape[-4]:
        raise ValueError(f"got {images.shape[-4]} images, but {weights.shape[-4]} weights")
    return blend_pyramids(_as_given, images, weights, levels=levels)


def _as_given(images: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    return images, later_shares(positive(weights))


def _check_stacked(weights: Tensor) -> None:
    if weights.ndim < 4:
        raise ValueError(f"expected weights shaped (..., N, 1, H, W), got {tuple(weights.shape)}")


def blend_pyramids(weigh: Weigh, *planes: Tensor, levels: int | None, **settings: Any) -> Tensor:
    """Collapse the sum over the exposures of their Laplacian times their shares' Gaussian pyramid.

    `weigh(*planes, **settings)` gives the exposures and the shares, which so need never be held
    whole. It is part of a stage, and may look two rows up and down.
    """
    levels = count_levels(planes[0], levels)
    if levels == 1:
        return _only_level(*planes, weigh=weigh, **settings)
    finest, changes, shares = _finest_level(*planes, weigh=weigh, **settings)
    bands = [finest]
    for _ in range(levels - 2):
        band, changes, shares = _coarser_level(changes, shares)
        bands.append(band)
    return collapse([*bands, weighted_sum(changes, shares)])


@stencil
def weighted_sum(images: Tensor, shares: Tensor) -> Tensor:
    return (images * shares).sum(-4)


def first_and_changes(images: Tensor) -> tuple[Tensor, Tensor]:
    return images[..., 0, :, :, :], later(images) - images[..., :1, :, :, :]


def mixture(images: Tensor, shares: Tensor) -> Tensor:
    """The blend at one scale, by `later_shares`."""
    first, changes = first_and_changes(images)
    return first + weighted_sum(changes, shares)


def later(stack: Tensor) -> Tensor:
    """All exposures but the first."""
    return stack[..., 1:, :, :, :]


def blend_level(changes: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """One band of the blend's Laplacian pyramid, and the changes at the next level."""
    halves = down(changes)
    return weighted_sum(changes - up(halves, changes.shape[-2:]), shares), halves


def collapse(bands: Sequence[Tensor]) -> Tensor:
    fused = reduce(lambda coarser, band: _add_coarser(band, coarser), reversed(bands))
    return refusing_smaller(fused, 2 ** (len(bands) - 1))


@stage(halo=2)
def _only_level(*planes: Tensor, weigh: Weigh, **settings: Any) -> Tensor:
    return mixture(*weigh(*planes, **settings))


@stage(halo=4)
def _finest_level(*planes: Tensor, weigh: Weigh, **settings: Any) -> tuple[Tensor, ...]:
    images, shares = weigh(*planes, **settings)
    first, changes = first_and_changes(images)
    band, changes = blend_level(changes, shares)
    return first + band, changes, down(shares)


@stage(halo=4)
def _coarser_level(changes: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
    return *blend_level(changes, shares), down(shares)


@stage(halo=2)
def _add_coarser(band: Tensor, coarser: Tensor) -> Tensor:
    return band + up(coarser, band.shape[-2:])
