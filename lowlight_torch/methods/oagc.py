"""Optimised adaptive gamma correction: fuse a photo with its best gamma-corrected copy.

Y.-T. Peng, H.-H. Liao and C.-F. Chen, "Two-Exposure Image Fusion Based on Optimized Adaptive Gamma
Correction", Sensors 22, 24, 2022, section 4.3.
"""

from typing import Any

from torch import Tensor

from lowlight_torch._contract.function import method
from lowlight_torch._contract.masks import Mask
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Levels, Strength
from lowlight_torch._runtime import Setting
from lowlight_torch.methods._gamma import Fidelity, Gamma, optimal_gamma, with_corrected
from lowlight_torch.methods.edge_aware_fusion import fuse_along_edges


def _estimate(image: Tensor, *, gamma: Setting | None, fidelity: Setting) -> dict[str, Setting]:
    return {"gamma": optimal_gamma(image, fidelity) if gamma is None else gamma}


@method
def oagc(
    image: Tensor,
    *,
    gamma: Gamma = None,
    fidelity: Fidelity = 0.1,
    levels: Levels = None,
    strength: Strength = 1.0,
    mask: Mask = None,
    validate_args: bool = True,
) -> Tensor:
    """Brighten a dark photo, or darken a washed-out one.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        gamma: The exponent, 0.05 to 10. By default, the value in [0.2, 5] that gives the best
            contrast, saturation and exposure. It may be a map.
        fidelity: How much that search penalises change, 0 to 10; the paper's delta.
        levels: How many levels the pyramids have. The default is three fewer than the size allows.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it. It may
            be a map.
        mask: `(..., 1, H, W)` booleans, true where the picture is. Padding comes back unchanged.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> dark = torch.rand(2, 3, 32, 32) / 4
    >>> bright = ll.functional.oagc(dark, gamma=0.5)
    >>> bool(bright.mean() > dark.mean())
    True
    """
    if gamma is None:
        gamma = optimal_gamma(image, fidelity)
    return fuse_along_edges(with_corrected(image, image, gamma=gamma), levels)


class OAGC(Method, function=oagc):
    """`oagc` as a layer. Keywords in a call override the settings that it holds.

    >>> ll.OAGC()(torch.rand(2, 3, 32, 32) / 4).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        *,
        gamma: Setting | None = None,
        fidelity: Setting = 0.1,
        levels: int | None = None,
        strength: Setting = 1.0,
        validate_args: bool = True,
    ) -> None:
        super().__init__(locals())

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return self._forward(image, **overrides)

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `gamma` that a call would use, one value per image."""
        return self._estimate(_estimate, image, **overrides)
