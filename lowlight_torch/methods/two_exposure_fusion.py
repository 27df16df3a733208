"""Two-exposure fusion through a gamma-corrected virtual exposure between the two.

Y.-T. Peng, H.-H. Liao and C.-F. Chen, "Two-Exposure Image Fusion Based on Optimized Adaptive Gamma
Correction", Sensors 22, 24, 2022, section 3.
"""

from typing import Any

from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Contract, per_image
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import LEVELS
from lowlight_torch.methods._gamma import FIDELITY, GAMMA, optimal_gamma
from lowlight_torch.methods.edge_aware_fusion import fuse_along_edges
from lowlight_torch.ops._bands import by_bands
from lowlight_torch.ops._pointwise import (
    Setting,
    clip,
    image_mean,
)
from lowlight_torch.ops.histogram import match_both_ways
from lowlight_torch.ops.tone import TOE

_CONTRACT = Contract(gamma=GAMMA, fidelity=FIDELITY, levels=LEVELS)


def two_exposure_fusion(
    first: Tensor,
    second: Tensor,
    *,
    gamma: Setting | None = None,
    fidelity: Setting = 0.1,
    levels: int | None = None,
    validate_args: bool = True,
) -> Tensor:
    """Fuse two exposures, even if both are too dark or too bright.

    Args:
        first: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        second: The other exposure, aligned with the first. Either may be the darker.
        gamma: The virtual exposure's exponent, 0.05 to 10. By default, the value in [0.2, 5] that
            gives the best contrast, saturation and exposure. 1 gives the method of Yang et al.
            (2018).
        fidelity: How much that search penalises change, 0 to 10; the paper's delta.
        levels: Depth of the pyramids; by default three less than full depth.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = torch.rand(3, 32, 32)
    >>> ll.functional.two_exposure_fusion(scene / 4, scene.sqrt()).shape
    torch.Size([3, 32, 32])
    """
    return _CONTRACT.run(
        _fuse,
        [first, second],
        gamma=gamma,
        fidelity=fidelity,
        levels=levels,
        validate_args=validate_args,
    )


class TwoExposureFusion(Method):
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
        super().__init__(
            _CONTRACT, gamma=gamma, fidelity=fidelity, levels=levels, validate_args=validate_args
        )

    def forward(self, first: Tensor, second: Tensor, **overrides: Any) -> Tensor:
        return two_exposure_fusion(first, second, **self._settings(overrides))

    def estimate(self, first: Tensor, second: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `gamma` that a call would use, one value per image."""
        settings = self._settings(overrides, "gamma", "fidelity")
        return _CONTRACT.estimate(_estimate, [first, second], **settings)


def _fuse(
    first: Tensor, second: Tensor, *, gamma: Setting | None, fidelity: Setting, levels: int | None
) -> Tensor:
    virtual = _virtual_image(first, second)
    if gamma is None:
        gamma = optimal_gamma(virtual, fidelity)
    virtual = by_bands(lambda band: ops.power(band, gamma), virtual)
    return fuse_along_edges(virtual, first, second, levels=levels)


def _estimate(
    first: Tensor, second: Tensor, *, gamma: Setting | None, fidelity: Setting
) -> dict[str, Tensor]:
    if gamma is None:
        gamma = optimal_gamma(_virtual_image(first, second), fidelity)
    return {"gamma": per_image(gamma, first)}


def _virtual_image(first: Tensor, second: Tensor) -> Tensor:
    """Carry both exposures to the one midway (Eq. 10), and average them where each is reliable."""
    is_dark = (ops.luma(image_mean(first)) <= ops.luma(image_mean(second))).to(first.dtype)

    def average(first: Tensor, second: Tensor, as_second: Tensor, as_first: Tensor) -> Tensor:
        from_first = ops.power(first * as_second, 0.5, toe=TOE**2)
        from_second = ops.power(second * as_first, 0.5, toe=TOE**2)
        first_weight, second_weight = (
            _reliability(first, is_dark),
            _reliability(second, 1 - is_dark),
        )
        return from_second.lerp(from_first, first_weight / (first_weight + second_weight))

    return by_bands(average, first, second, *match_both_ways(first, second))


def _reliability(image: Tensor, is_dark: Tensor) -> Tensor:
    """A smooth step: up from level 10 to 55 in the dark exposure, down from 200 to 250 otherwise.

    Its floor bounds the gradient where neither exposure is reliable.
    """
    zero, width = (250 - 240 * is_dark) / 255, (95 * is_dark - 50) / 255
    t = clip((image - zero).div_(width), 0, 1)
    return (t * t * (3 - 2 * t)).add_(1e-5)
