"""Exposure fusion with weights that are filtered along the edges at every level.

Y.-T. Peng, H.-H. Liao and C.-F. Chen, "Two-Exposure Image Fusion Based on Optimized Adaptive Gamma
Correction", Sensors 22, 24, 2022, section 2.2, after Kou, Li, Wen and Chen (2017).
"""

from typing import Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Bracket, Contract, exposures_of
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import EXPONENT, LEVELS
from lowlight_torch.ops._bands import by_bands
from lowlight_torch.ops._pointwise import (
    Setting,
    image_mean,
)
from lowlight_torch.ops._primitive import needs_gradient
from lowlight_torch.ops.fusion import blend_onto_first

_CONTRACT = Contract(contrast=EXPONENT, saturation=EXPONENT, exposedness=EXPONENT, levels=LEVELS)


def edge_aware_fusion(
    bracket: Bracket,
    *,
    contrast: Setting = 1.0,
    saturation: Setting = 1.0,
    exposedness: Setting = 1.0,
    levels: int | None = None,
    validate_args: bool = True,
) -> Tensor:
    """Fuse a bracket with fewer halos than `mertens_fusion`, favouring its brighter exposures.

    Args:
        bracket: Aligned exposures in any order, as `(..., N, C, H, W)` or a sequence of images.
        contrast: Exponent of contrast in the weights, 0 to 4.
        saturation: Exponent of saturation, 0 to 4.
        exposedness: Exponent of well-exposedness, 0 to 4.
        levels: Depth of the pyramids; by default three less than full depth.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = torch.rand(3, 32, 32)
    >>> ll.functional.edge_aware_fusion([scene / 4, scene, scene.sqrt()]).shape
    torch.Size([3, 32, 32])
    """
    return _CONTRACT.run(
        fuse_along_edges,
        exposures_of(bracket),
        contrast=contrast,
        saturation=saturation,
        exposedness=exposedness,
        levels=levels,
        validate_args=validate_args,
    )


class EdgeAwareFusion(Method):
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
        levels: int | None = None,
        validate_args: bool = True,
    ) -> None:
        super().__init__(
            _CONTRACT,
            contrast=contrast,
            saturation=saturation,
            exposedness=exposedness,
            levels=levels,
            validate_args=validate_args,
        )

    def forward(self, bracket: Bracket, **overrides: Any) -> Tensor:
        return edge_aware_fusion(bracket, **self._settings(overrides))


def fuse_along_edges(
    *images: Tensor,
    contrast: Setting = 1.0,
    saturation: Setting = 1.0,
    exposedness: Setting = 1.0,
    levels: int | None,
) -> Tensor:
    if levels is None:
        levels = max(1, ops.full_depth(images[0]) - 3)
    brightness = ops.luma(torch.stack([image_mean(image) for image in images], -4)).square()

    def weights_and_guides(*bands: Tensor) -> Tensor:
        """Both in one tensor, so that one pyramid serves."""
        # relu changes no value, but keeps a power's steep slope at black out of the gradient.
        weights = [
            ops.mertens_weight(
                band.relu() if needs_gradient(band) else band, contrast, saturation, exposedness
            )
            for band in bands
        ]
        shares = ops.normalize_weights(ops.normalize_weights(torch.stack(weights, -4)) * brightness)
        return torch.stack([shares, torch.stack([ops.luma(band) for band in bands], -4)])

    pyramid = ops.gaussian_pyramid(by_bands(weights_and_guides, *images, reach=1), levels)
    for index in range(len(pyramid)):
        weights, guides = pyramid[index].unbind()
        filtered = ops.gradient_guided_filter(weights, guides)
        shares = by_bands(lambda band: ops.normalize_weights(band.relu()), filtered)
        pyramid[index] = shares[..., 1:, :, :, :]
    return blend_onto_first(images, pyramid)
