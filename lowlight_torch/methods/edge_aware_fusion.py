"""Exposure fusion with weights that are filtered along the edges at every level.

Y.-T. Peng, H.-H. Liao and C.-F. Chen, "Two-Exposure Image Fusion Based on Optimized Adaptive Gamma
Correction", Sensors 22, 24, 2022, section 2.2, after Kou, Li, Wen and Chen (2017).
"""

from typing import Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Bracket
from lowlight_torch._contract.function import method
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Exponent, Highlights, Levels
from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, clamp, for_gradient, stage
from lowlight_torch.methods.mertens_fusion import quality_weights
from lowlight_torch.ops._highlights import keep_highlights
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops.color import channels, joined, luma_of_rgb
from lowlight_torch.ops.fusion import blend_by_levels, later_shares
from lowlight_torch.ops.pyramid import count_levels


def fuse_along_edges(
    images: Tensor, levels: int | None, w_C: Setting = 1.0, w_S: Setting = 1.0, w_E: Setting = 1.0
) -> Tensor:
    """Blend by weights that are filtered, at each level, with that exposure's luma as the guide."""
    if levels is None:
        levels = max(1, ops.full_depth(images) - 3)
    levels = count_levels(images, levels)
    brightness = _brightness(image_mean(images))
    planes = _weights_and_guides(images, brightness=brightness, w_C=w_C, w_S=w_S, w_E=w_E)
    shares = []
    for level in range(levels):
        planes = ops.pyramid_down(planes) if level else planes
        weights, guides = channels(planes, 2)
        shares.append(_shares(ops.gradient_guided_filter(weights, guides)))
    return blend_by_levels(images, *shares)


@formula(1)
def _brightness(means: Tensor) -> Tensor:
    return torch.square(clamp(luma_of_rgb(means), low=1e-4))  # The floor is for a black bracket.


@stage(halo=1)
def _weights_and_guides(images: Tensor, *, brightness: Tensor, **exponents: Setting) -> Tensor:
    # An exposure may be a power of a photo, whose steep slope at black must not reach the weights.
    W = quality_weights(for_gradient(lambda x, _: x.relu(), images, images), **exponents)
    return joined(ops.normalize_weights(W * brightness), ops.luma(images))


@stage()
def _shares(filtered: Tensor) -> Tensor:
    return later_shares(filtered, are_positive=False)  # The filter may overshoot below zero.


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
        contrast: How much the blend favours sharp detail, as an exponent from 0 to 4.
        saturation: How much the blend favours vivid colour, as an exponent from 0 to 4.
        exposedness: How much the blend favours mid-tones, as an exponent from 0 to 4.
        highlights: How far to keep small highlights that the blend would clip, 0 to 1.
        levels: How many levels the pyramids have. The default is three fewer than the size allows.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = torch.rand(3, 32, 32)
    >>> ll.functional.edge_aware_fusion([scene / 4, scene, scene.sqrt()]).shape
    torch.Size([3, 32, 32])
    """
    assert isinstance(bracket, Tensor)
    fused = fuse_along_edges(bracket, levels, contrast, saturation, exposedness)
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
