"""Two-exposure fusion through a gamma-corrected virtual exposure between the two.

Y.-T. Peng, H.-H. Liao and C.-F. Chen, "Two-Exposure Image Fusion Based on Optimized Adaptive Gamma
Correction", Sensors 22, 24, 2022, section 3.
"""

from typing import Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.function import method
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Levels
from lowlight_torch._kernels import Table, formula
from lowlight_torch._runtime import Setting, clamp, stage
from lowlight_torch.methods._gamma import Fidelity, Gamma, optimal_gamma, with_corrected
from lowlight_torch.methods.edge_aware_fusion import fuse_along_edges
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import smoothstep
from lowlight_torch.ops.histogram import cumulative_counts, matching_table, through_table
from lowlight_torch.ops.tone import TOE

# Two departures from the paper, for where one exposure is black and the other white. Without them
# each channel there follows its own noise, and the region turns green and purple.
_PLAIN_MEAN_WEIGHT = 0.01
_LEAST_RATIO = 4 / 255


def _virtual_image(first: Tensor, second: Tensor) -> Tensor:
    """The exposure midway between the two, by way of each one's histogram."""
    in_order = (ops.luma(image_mean(first)) <= ops.luma(image_mean(second))).to(first.dtype)
    counts = cumulative_counts(first), cumulative_counts(second)
    onward, back = (matching_table(*pair).to(first.dtype) for pair in (counts, counts[::-1]))
    brighten, darken = _ordered(onward, back, in_order)
    return _midway(first, second, in_order=in_order, brighten=brighten, darken=darken)


def _ordered(first: Tensor, second: Tensor, in_order: Tensor) -> tuple[Tensor, Tensor]:
    return torch.lerp(second, first, in_order), torch.lerp(first, second, in_order)


@stage()
@formula()
def _midway(
    first: Tensor, second: Tensor, in_order: Tensor, brighten: Table, darken: Table
) -> Tensor:
    """Carry both exposures to the one midway (Eq. 10), and average them where each is reliable."""
    dark, bright = _ordered(first, second, in_order)
    least = _LEAST_RATIO * bright
    from_dark = _root(dark * through_table(dark, brighten))
    from_bright = _root(_larger(through_table(bright, darken), least) * bright)
    from_both = _root(_larger(dark, least) * bright)
    dark_weight = smoothstep(dark, 10 / 255, 55 / 255)
    bright_weight = smoothstep(bright, 250 / 255, 200 / 255)
    total = dark_weight * from_dark + bright_weight * from_bright + _PLAIN_MEAN_WEIGHT * from_both
    return total / (dark_weight + bright_weight + _PLAIN_MEAN_WEIGHT)


def _root(x: Tensor) -> Tensor:
    """The square root, with a straight line below the first level."""
    return x * torch.rsqrt(clamp(x, low=TOE * TOE))


def _larger(x: Tensor, least: Tensor) -> Tensor:
    return least + torch.relu(x - least)


def _estimate(
    first: Tensor, second: Tensor, *, gamma: Setting | None, fidelity: Setting
) -> dict[str, Setting]:
    if gamma is None:
        gamma = optimal_gamma(_virtual_image(first, second), fidelity)
    return {"gamma": gamma}


@method
def two_exposure_fusion(
    first: Tensor,
    second: Tensor,
    *,
    gamma: Gamma = None,
    fidelity: Fidelity = 0.1,
    levels: Levels = None,
    validate_args: bool = True,
) -> Tensor:
    """Fuse two exposures, even if both are too dark or too bright.

    Args:
        first: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        second: The other exposure, aligned with the first. Either may be the darker.
        gamma: The virtual exposure's exponent, 0.05 to 10. By default, the value in [0.2, 5] that
            gives the best contrast, saturation and exposure. 1 gives the method of Yang et al.
            (2018). It may be a map.
        fidelity: How much that search penalises change, 0 to 10; the paper's delta.
        levels: How many levels the pyramids have. The default is three fewer than the size allows.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = torch.rand(3, 32, 32)
    >>> ll.functional.two_exposure_fusion(scene / 4, scene.sqrt()).shape
    torch.Size([3, 32, 32])
    """
    virtual = _virtual_image(first, second)
    if gamma is None:
        gamma = optimal_gamma(virtual, fidelity)
    bracket = with_corrected(virtual, first, second, gamma=gamma)
    del virtual
    return fuse_along_edges(bracket, levels)


class TwoExposureFusion(Method, function=two_exposure_fusion):
    """`two_exposure_fusion` as a layer. Keywords in a call override the settings that it holds.

    >>> ll.TwoExposureFusion()(torch.rand(2, 3, 32, 32) / 4, torch.rand(2, 3, 32, 32)).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        *,
        gamma: Setting | None = None,
        fidelity: Setting = 0.1,
        levels: int | None = None,
        validate_args: bool = True,
    ) -> None:
        super().__init__(locals())

    def forward(self, first: Tensor, second: Tensor, **overrides: Any) -> Tensor:
        return self._forward(first, second, **overrides)

    def estimate(self, first: Tensor, second: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `gamma` that a call would use, one value per image."""
        return self._estimate(_estimate, first, second, **overrides)
