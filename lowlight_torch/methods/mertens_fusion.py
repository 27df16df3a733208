"""Exposure fusion.

T. Mertens, J. Kautz and F. Van Reeth, "Exposure Fusion: A Simple and Practical Alternative to High
Dynamic Range Photography", Computer Graphics Forum 28, 2009.
"""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Bracket, Contract, exposures_of
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import EXPONENT, LEVELS
from lowlight_torch.ops._pointwise import (
    Setting,
)
from lowlight_torch.ops.fusion import blend_locally, differences, later_shares

_CONTRACT = Contract(contrast=EXPONENT, saturation=EXPONENT, exposedness=EXPONENT, levels=LEVELS)


def mertens_fusion(
    bracket: Bracket,
    *,
    contrast: Setting = 1.0,
    saturation: Setting = 1.0,
    exposedness: Setting = 1.0,
    levels: int | None = None,
    validate_args: bool = True,
) -> Tensor:
    """Fuse a bracket, taking each region from where it is sharp, colourful and well exposed.

    Args:
        bracket: Aligned exposures in any order, as `(..., N, C, H, W)` or a sequence of images.
        contrast: Exponent of contrast in the weights, 0 to 4.
        saturation: Exponent of saturation, 0 to 4.
        exposedness: Exponent of well-exposedness, 0 to 4.
        levels: Depth of the pyramids; full depth at most and by default.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = torch.rand(3, 32, 32)
    >>> ll.functional.mertens_fusion([scene / 4, scene, scene.sqrt()]).shape
    torch.Size([3, 32, 32])
    """
    return _CONTRACT.run(
        _fuse,
        exposures_of(bracket),
        contrast=contrast,
        saturation=saturation,
        exposedness=exposedness,
        levels=levels,
        validate_args=validate_args,
    )


class MertensFusion(Method):
    """`mertens_fusion` as a layer. Keywords in a call override the settings that it holds.

    >>> ll.MertensFusion()(torch.rand(2, 4, 3, 32, 32)).shape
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
        return mertens_fusion(bracket, **self._settings(overrides))


def _fuse(
    *images: Tensor,
    contrast: Setting,
    saturation: Setting,
    exposedness: Setting,
    levels: int | None,
) -> Tensor:
    def prepare(*bands: Tensor) -> tuple[Iterator[Tensor], Tensor]:
        weights = [ops.mertens_weight(band, contrast, saturation, exposedness) for band in bands]
        return differences(*bands), later_shares(weights)

    return blend_locally(images, prepare, levels, reach=1)
