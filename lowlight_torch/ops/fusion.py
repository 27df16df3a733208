"""Blending exposures band by band, after Mertens, Kautz and Van Reeth (2009)."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from lowlight_torch.ops._bands import all_by_bands, by_bands
from lowlight_torch.ops._fusable import finest_steps
from lowlight_torch.ops._pointwise import multiply_
from lowlight_torch.ops.pyramid import count_levels, gaussian_pyramid, pyramid_down, pyramid_up

_LEAST_WEIGHT = 1e-12
# How many rows away a step down and up again looks.
_REACH = 4


def normalize_weights(weights: Tensor) -> Tensor:
    """Scale `(..., N, 1, H, W)` weights to sum to one over N; zeros become equal shares."""
    _check_stacked(weights)
    weights = weights + _LEAST_WEIGHT
    return weights * weights.sum(-4, keepdim=True).reciprocal_()


def blend(images: Tensor | Sequence[Tensor], weights: Tensor, levels: int | None = None) -> Tensor:
    """Laplacian pyramids of the images times Gaussian pyramids of the weights, summed, collapsed.

    Args:
        images: `(..., N, C, H, W)`, or a sequence of N images.
        weights: `(..., N, 1, H, W)`, not negative. They are normalised here.
        levels: Depth of the pyramids; full depth at most and by default.

    Returns:
        `(..., C, H, W)`, not clamped.

    >>> bracket = torch.rand(2, 3, 32, 32)
    >>> ll.ops.blend(bracket, ll.ops.well_exposedness(bracket)).shape
    torch.Size([3, 32, 32])
    """
    images = images.unbind(-4) if isinstance(images, Tensor) else images
    _check_stacked(weights)
    if len(images) != weights.shape[-4]:
        raise ValueError(f"got {len(images)} images, but {weights.shape[-4]} weights")
    shares = by_bands(lambda band: later_shares(band.unbind(-4)), weights)
    return blend_onto_first(images, gaussian_pyramid(shares, levels))


def later_shares(weights: Sequence[Tensor]) -> Tensor:
    """The normalised weights of every image but the first, stacked."""
    first, *others = weights
    if not others:
        return first.unsqueeze(-4).narrow(-4, 0, 0)
    total = first + len(weights) * _LEAST_WEIGHT
    for weight in others:
        total.add_(weight)
    scale = total.reciprocal_()
    return torch.stack([multiply_(weight + _LEAST_WEIGHT, scale) for weight in others], -4)


def differences(first: Tensor, *others: Tensor) -> Iterator[Tensor]:
    """What the later images would change in the first.

    The blend is linear and the weights sum to one, so it equals the first image plus the blend of
    these changes. That spares one image's pyramids, and returns copies exactly.
    """
    return (other - first for other in others)


def blend_onto_first(images: Sequence[Tensor], shares: Sequence[Tensor]) -> Tensor:
    """Blend by a pyramid of `later_shares`."""

    def finest(share: Tensor, *bands: Tensor) -> tuple[Tensor, ...]:
        return _blend_finest(bands[0], differences(*bands), share, len(shares))

    fused, *halves = all_by_bands(finest, shares[0], *images, reach=_REACH)
    return _finish(fused, halves.pop(), shares[1:]) if halves else fused


def blend_locally(
    sources: Sequence[Tensor],
    prepare: Callable[..., tuple[Iterable[Tensor], Tensor]],
    levels: int | None,
    reach: int,
) -> Tensor:
    """Blend onto `sources[0]` without ever holding the exposures or their weights whole.

    `prepare(*sources)` gives fresh changes and their `later_shares`, looking `reach` rows away.
    """
    levels = count_levels(sources[0], levels)

    def finest(*bands: Tensor) -> tuple[Tensor, ...]:
        changes, shares = prepare(*bands)
        parts = _blend_finest(bands[0], changes, shares, levels)
        return (*parts, finest_steps(shares)[0](shares)) if len(parts) > 1 else parts

    fused, *halves = all_by_bands(finest, *sources, reach=max(_REACH, reach + 2))
    return _finish(fused, halves[0], gaussian_pyramid(halves[1], levels - 1)) if halves else fused


def _blend_finest(
    first: Tensor, changes: Iterable[Tensor], shares: Tensor, levels: int
) -> tuple[Tensor, ...]:
    """`first` plus the finest level of the blend; then the changes' next level, if there is one.

    This level holds three quarters of the pixels, so it takes one change at a time.
    """
    fused, halves = None, []
    for change, share in zip(changes, shares.unbind(-4), strict=True):
        if levels > 1:
            down, up = finest_steps(change)
            halves.append(down(change))
            change.sub_(up(halves[-1], change.shape[-2:]))
        fused = multiply_(change, share).add_(first if fused is None else fused)
    if fused is None:
        return (first.clone(),)
    return (fused, torch.stack(halves, -4)) if halves else (fused,)


def _finish(fused: Tensor, halves: Tensor, shares: Sequence[Tensor]) -> Tensor:
    rest = _blend_stack(halves, shares, *finest_steps(halves))
    return _add_coarser(fused, rest, finest_steps(fused, rest)[1])


def _check_stacked(weights: Tensor) -> None:
    if weights.ndim < 4:
        raise ValueError(f"expected weights shaped (..., N, 1, H, W), got {tuple(weights.shape)}")


def _blend_stack(
    stack: Tensor,
    shares: Sequence[Tensor],
    down: Callable[[Tensor], Tensor],
    up: Callable[..., Tensor],
) -> Tensor:
    """The coarser levels take all the changes at once, which launches fewer kernels."""
    if len(shares) == 1:
        return (stack * shares[0]).sum(-4)

    def level(stack: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        half = down(stack)
        return multiply_(stack + up(-half, stack.shape[-2:]), share).sum(-4), half

    fused, stack = all_by_bands(level, stack, shares[0], reach=_REACH)
    return _add_coarser(
        fused, _blend_stack(stack, shares[1:], pyramid_down, pyramid_up), pyramid_up
    )


def _add_coarser(fused: Tensor, coarser: Tensor, up: Callable[..., Tensor]) -> Tensor:
    def add(fused: Tensor, coarser: Tensor) -> Tensor:
        return fused + up(coarser, fused.shape[-2:])

    return by_bands(add, fused, coarser, reach=2, out=fused)
