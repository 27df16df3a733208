"""Blending exposures band by band, after Mertens, Kautz and Van Reeth (2009).

The blend is linear and the shares sum to one, so it equals the first image plus the blend of what
the later ones would change in it. That spares one image's pyramids, and returns copies exactly.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._kernels import chained, formula, kernel, serves
from lowlight_torch._runtime import Setting, exp, op, stage, stencil, strips_for
from lowlight_torch.ops._borders import refusing_smaller
from lowlight_torch.ops.pyramid import count_levels, down, up

# From planes and settings, the exposures `(..., N, C, H, W)` and their `later_shares`.
Weigh = Callable[..., tuple[Tensor, Tensor]]

_LEAST_WEIGHT = 1e-35
_HALO = 4  # of one band: a step down, and a step up


def product_of_powers(measures: Any, planes: Sequence[Any], exponents: Sequence[Setting]) -> Tensor:
    """The weights of a bracket: three positive `measures` of the planes, each to its exponent.

    They are scaled at each pixel, so that high powers do not underflow.
    """
    if all(not isinstance(x, Tensor) and x == 1 for x in exponents):
        return chained(measures, _product, *planes)
    logarithms = chained(measures, _logarithm_of_product, *planes, *exponents)
    return exp(logarithms - logarithms.detach().amax(-4, keepdim=True))


@formula(1)
def _product(measures: Any) -> Tensor:
    A, B, C = measures
    return A * B * C


@formula(1)
def _logarithm_of_product(measures: Any, a: Setting, b: Setting, c: Setting) -> Tensor:
    A, B, C = measures
    return torch.log(A) * a + torch.log(B) * b + torch.log(C) * c


def later_shares(weights: Tensor, *, are_positive: bool = True) -> Tensor:
    """The weights over their sum, for all exposures but the first."""
    return _share_out(weights, 1, 0.0 if are_positive else _LEAST_WEIGHT)


@kernel("blend.share_out", suits=lambda x, skipped, _: x.shape[-4] > skipped, is_fusible=True)
def _share_out(weights: Tensor, skipped: int, least: float) -> Tensor:
    """A weight counts as at least `least`, so where none is above zero, all are equal."""
    weights = weights.clamp_min(least) if least else weights
    return (later(weights) if skipped else weights) / weights.sum(-4, keepdim=True)


@op
def normalize_weights(weights: Tensor) -> Tensor:
    """Scale weights so that they sum to one over the exposures at each pixel.

    Args:
        weights: `(..., N, 1, H, W)`, not negative. Where all N are zero, each becomes 1 / N.
    """
    _check_stacked(weights)
    return _share_out(weights, 0, _LEAST_WEIGHT)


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
    return images, later_shares(weights, are_positive=False)


def _check_stacked(weights: Tensor) -> None:
    if weights.ndim < 4:
        raise ValueError(f"expected weights shaped (..., N, 1, H, W), got {tuple(weights.shape)}")


def blend_pyramids(weigh: Weigh, *planes: Tensor, levels: int | None, **settings: Any) -> Tensor:
    """Collapse the sum over the exposures of their Laplacian times their shares' Gaussian pyramid.

    `weigh(*planes, **settings)` gives the exposures and the shares, which so need never be held
    whole. It is part of a stage, and may look two rows up and down.
    """
    levels = count_levels(planes[0], levels)
    # The kernel needs them whole, which a vast photo cannot afford.
    if serves(*planes) and not strips_for(planes, _HALO, settings):
        return _blend(*weigh(*planes, **settings), levels)
    return _blend_in_stages(weigh, planes, levels, settings)


def as_they_are(images: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    return images, shares


def _has_one_share_each(images: Tensor, shares: Tensor, *_: Any) -> bool:
    return shares.shape == (*images.shape[:-4], images.shape[-4] - 1, 1, *images.shape[-2:])


@kernel("blend.blend", "backward", suits=_has_one_share_each)
def _blend(images: Tensor, shares: Tensor, levels: int) -> Tensor:
    return _blend_in_stages(as_they_are, (images, shares), levels, {})


def _blend_in_stages(
    weigh: Weigh, planes: Sequence[Tensor], levels: int, settings: dict[str, Any]
) -> Tensor:
    if levels == 1:
        return _only_level(*planes, weigh=weigh, **settings)
    finest, changes, shares = _finest_level(*planes, weigh=weigh, **settings)
    bands = [finest]
    for _ in range(levels - 2):
        band, changes, shares = _coarser_level(changes, shares)
        bands.append(band)
    return collapse([*bands, weighted_sum(changes, shares)])


@kernel("blend.blend_by_levels", suits=_has_one_share_each)
def blend_by_levels(images: Tensor, *shares: Tensor) -> Tensor:
    """The pyramid blend, given the `later_shares` of each level, finest first."""
    if len(shares) == 1:
        return mixture(images, shares[0])
    finest, changes = _finest_band(images, shares[0])
    bands = [finest]
    for level in shares[1:-1]:
        band, changes = _coarser_band(changes, level)
        bands.append(band)
    return collapse([*bands, weighted_sum(changes, shares[-1])])


@stencil
def weighted_sum(images: Tensor, shares: Tensor) -> Tensor:
    return (images * shares).sum(-4)


def first_and_changes(images: Tensor) -> tuple[Tensor, Tensor]:
    return images[..., 0, :, :, :], later(images) - images[..., :1, :, :, :]


@kernel("blend.blend", "backward", suits=_has_one_share_each, is_fusible=True)
def mixture(images: Tensor, shares: Tensor) -> Tensor:
    """The blend at one scale, by `later_shares`."""
    first, changes = first_and_changes(images)
    return first + weighted_sum(changes, shares)


def later(stack: Tensor) -> Tensor:
    """All exposures but the first."""
    return stack[..., 1:, :, :, :]


def _band(changes: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """One band of the blend's Laplacian pyramid, and the changes at the next level."""
    halves = down(changes)
    return weighted_sum(changes - up(halves, changes.shape[-2:]), shares), halves


def _first_band(images: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    first, changes = first_and_changes(images)
    band, changes = _band(changes, shares)
    return first + band, changes


_finest_band, _coarser_band = map(stage(halo=_HALO), (_first_band, _band))


def collapse(bands: Sequence[Tensor]) -> Tensor:
    fused = reduce(lambda coarser, band: _add_coarser(band, coarser), reversed(bands))
    return refusing_smaller(fused, 2 ** (len(bands) - 1))


@stage(halo=2)
def _only_level(*planes: Tensor, weigh: Weigh, **settings: Any) -> Tensor:
    return mixture(*weigh(*planes, **settings))


@stage(halo=_HALO)
def _finest_level(*planes: Tensor, weigh: Weigh, **settings: Any) -> tuple[Tensor, ...]:
    images, shares = weigh(*planes, **settings)
    return *_first_band(images, shares), down(shares)


@stage(halo=_HALO)
def _coarser_level(changes: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
    return *_band(changes, shares), down(shares)


@stage(halo=2)
def _add_coarser(band: Tensor, coarser: Tensor) -> Tensor:
    return band + up(coarser, band.shape[-2:])
