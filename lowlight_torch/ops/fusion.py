"""Blending exposures band by band, after Mertens, Kautz and Van Reeth (2009)."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from lowlight_torch.ops._pointwise import add_product_
from lowlight_torch.ops.pyramid import (
    collapse_pyramid,
    gaussian_pyramid,
    laplacian_pyramid,
    pyramid_down,
    pyramid_up,
)


def normalize_weights(weights: Tensor) -> Tensor:
    """Scale `(..., N, 1, H, W)` weights to sum to one over N; zeros become equal shares."""
    weights = weights + 1e-12
    return weights.div_(weights.sum(-4, keepdim=True))


def blend(images: Tensor | Iterable[Tensor], weights: Tensor, levels: int | None = None) -> Tensor:
    """Laplacian pyramids of the images times Gaussian pyramids of the weights, summed, collapsed.

    Args:
        images: `(..., N, C, H, W)`, or N images `(..., C, H, W)`. A generator saves memory: only
            two of its images are held at a time.
        weights: `(..., N, 1, H, W)`, not negative. They are normalised here.
        levels: Depth of the pyramids; full depth at most and by default.

    Returns:
        `(..., C, H, W)`, not clamped.

    >>> bracket = torch.rand(2, 3, 32, 32)
    >>> ll.ops.blend(bracket, ll.ops.well_exposedness(bracket)).shape
    torch.Size([3, 32, 32])
    """
    weights = normalize_weights(weights)[..., 1:, :, :, :]
    return blend_onto_first(images, gaussian_pyramid(weights, levels))


def blend_onto_first(images: Tensor | Iterable[Tensor], shares: Sequence[Tensor]) -> Tensor:
    """Blend by a pyramid of the normalised weights of every image but the first.

    The blend is linear and the weights sum to one, so it equals the first image plus the blend of
    the others' differences from it. That spares one image's pyramids, and returns copies exactly.
    """
    remaining = iter(images.unbind(-4) if isinstance(images, Tensor) else images)
    first = next(remaining)
    size = first.shape[-2:]

    # The finest level holds three quarters of the pixels, so it takes one image at a time.
    fused, halves = first, []
    for image, share in zip(remaining, shares[0].unbind(-4), strict=True):
        detail = image - first
        if len(shares) > 1:
            halves.append(pyramid_down(detail))
            detail.sub_(pyramid_up(halves[-1], size))
        fused = (torch.addcmul if fused is first else add_product_)(fused, share, detail)
    if not halves:
        return fused

    bands = laplacian_pyramid(torch.stack(halves, -4), len(shares) - 1)
    bands = [(band * share).sum(-4) for band, share in zip(bands, shares[1:], strict=True)]
    return fused.add_(pyramid_up(collapse_pyramid(bands), size))
