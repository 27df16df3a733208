"""Exposure fusion with weights that are filtered along the edges at every level.

Y.-T. Peng, H.-H. Liao and C.-F. Chen, "Two-Exposure Image Fusion Based on Optimized Adaptive Gamma
Correction", Sensors 22, 24, 2022, section 2.2, after Kou, Li, Wen and Chen (2017).
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Bracket, per_bracket
from lowlight_torch._contract.function import method
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Exponent, Highlights, Levels
from lowlight_torch._runtime import Setting, clip, stage, without_gradient_at_zero
from lowlight_torch.ops.fusion import (
    blend_level,
    collapse,
    first_and_changes,
    later_shares,
    positive,
    weighted_sum,
    weights_in_range,
)
from lowlight_torch.ops.highlights import keep_highlights
from lowlight_torch.ops.pyramid import count_levels, down
from lowlight_torch.ops.quality import mertens_factors
from lowlight_torch.ops.statistics import image_mean


def fuse_along_edges(
    images: Sequence[Tensor],
    levels: int | None,
    exponents: tuple[Setting, Setting, Setting] = (1.0, 1.0, 1.0),
) -> Tensor:
    """Blend by weights that are filtered, at each level, with that exposure's luma as the guide."""
    if levels is None:
        levels = max(1, ops.full_depth(images[0]) - 3)
    levels = count_levels(images[0], levels)
    means = ops.luma(torch.stack([image_mean(image) for image in images], -4))
    contrast, saturation, exposedness = map(per_bracket, exponents)
    weights, guides, changes = _weigh(
        images,
        brightness=clip(means, low=1e-4).square(),  # The floor is for a bracket that is all black.
        contrast=contrast,
        saturation=saturation,
        exposedness=exposedness,
    )
    bands = []
    for _ in range(levels - 1):
        filtered = ops.gradient_guided_filter(weights, guides)
        band, changes, weights, guides = _level(changes, filtered, weights, guides)
        bands.append(band)
    coarsest = weighted_sum(changes, _shares(ops.gradient_guided_filter(weights, guides)))
    return images[0] + collapse([*bands, coarsest])


@stage(reach=1)
def _weigh(
    images: Tensor,
    *,
    brightness: Tensor,
    contrast: Setting,
    saturation: Setting,
    exposedness: Setting,
) -> tuple[Tensor, ...]:
    # An exposure may be a power of a photo, whose steep slope at black must not reach the weights.
    factors = mertens_factors(without_gradient_at_zero(images), contrast, saturation, exposedness)
    shares = ops.normalize_weights(weights_in_range(*factors) * brightness)
    return shares, ops.luma(images), first_and_changes(images)[1]


@stage(reach=4)
def _level(
    changes: Tensor, filtered: Tensor, weights: Tensor, guides: Tensor
) -> tuple[Tensor, ...]:
    return *blend_level(changes, _shares(filtered)), down(weights), down(guides)


def _shares(filtered: Tensor) -> Tensor:
    """The filter may overshoot below zero, which counts as no weight."""
    return later_shares(positive(filtered))


@method
def edge_aware_fusion(
    bracket: Bracket,
    *,
    contrast: Exponent = 1.0,
    saturation: Exponent = 1.0,
    exposedness: Exponent = 1.0,
    highlights: Highlights = 0.0,
    levels: Levels = None,
    validate_args: bool = True,
) -> Tensor:
    """Fuse a bracket with fewer halos than `mertens_fusion`, favouring its brighter exposures.

    Args:
        bracket: Aligned exposures in any order, as `(..., N, C, H, W)` or a sequence of images.
        contrast: Exponent of contrast in the weights, 0 to 4.
        saturation: Exponent of saturation, 0 to 4.
        exposedness: Exponent of well-exposedness, 0 to 4.
        highlights: How far to keep small highlights that the blend would clip, 0 to 1.
        levels: Depth of the pyramids; by default three less than full depth.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = torch.rand(3, 32, 32)
    >>> ll.functional.edge_aware_fusion([scene / 4, scene, scene.sqrt()]).shape
    torch.Size([3, 32, 32])
    """
    fused = fuse_along_edges(list(bracket), levels, (contrast, saturation, exposedness))
    return keep_highlights(fused, bracket, highlights)


class EdgeAwareFusion(Method, function=edge_aware_fusion):
    """`edge_aware_fusion` as a layer. Keywords in a call override the settings that it holds.

    >>> ll.EdgeAwareFusion()(torch.rand(2, 4, 3, 32, 32)).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        *,
        contrast: Setting = 1.0,
        saturation: Setting = 1.0,
        exposedness: Setting = 1.0,
        highlights: Setting = 0.0,
        levels: int | None = None,
        validate_args: bool = True,
    ) -> None:
        super().__init__(locals())

    def forward(self, bracket: Bracket, **overrides: Any) -> Tensor:
        return self._forward(bracket, **overrides)
