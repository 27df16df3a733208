"""Exposure fusion.

T. Mertens, J. Kautz and F. Van Reeth, "Exposure Fusion: A Simple and Practical Alternative to High
Dynamic Range Photography", Computer Graphics Forum 28, 2009.
"""

from typing import Any

from torch import Tensor

from lowlight_torch._contract.boundary import Bracket, per_bracket
from lowlight_torch._contract.function import method
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Exponent, Highlights, Levels
from lowlight_torch._runtime import Setting
from lowlight_torch.ops.fusion import blend_weighed, later_shares, weights_in_range
from lowlight_torch.ops.highlights import keep_highlights
from lowlight_torch.ops.quality import mertens_factors


def _weigh(
    images: Tensor, *, contrast: Setting, saturation: Setting, exposedness: Setting
) -> tuple[Tensor, Tensor]:
    """Section 3.1: a pixel weighs the product of its three measures of quality."""
    exponents = map(per_bracket, (contrast, saturation, exposedness))
    return images, later_shares(weights_in_range(*mertens_factors(images, *exponents)))


@method
def mertens_fusion(
    bracket: Bracket,
    *,
    contrast: Exponent = 1.0,
    saturation: Exponent = 1.0,
    exposedness: Exponent = 1.0,
    highlights: Highlights = 0.0,
    levels: Levels = None,
    validate_args: bool = True,
) -> Tensor:
    """Fuse a bracket, taking each region from where it is sharp, colourful and well exposed.

    Args:
        bracket: Aligned exposures in any order, as `(..., N, C, H, W)` or a sequence of images.
        contrast: Exponent of contrast in the weights, 0 to 4.
        saturation: Exponent of saturation, 0 to 4.
        exposedness: Exponent of well-exposedness, 0 to 4.
        highlights: How far to keep small highlights that the blend would clip, 0 to 1.
        levels: Depth of the pyramids; full depth at most and by default.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = torch.rand(3, 32, 32)
    >>> ll.functional.mertens_fusion([scene / 4, scene, scene.sqrt()]).shape
    torch.Size([3, 32, 32])
    """
    exponents = {"contrast": contrast, "saturation": saturation, "exposedness": exposedness}
    fused = blend_weighed(_weigh, bracket, levels=levels, **exponents)
    return keep_highlights(fused, bracket, highlights)


class MertensFusion(Method, function=mertens_fusion):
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
        highlights: Setting = 0.0,
        levels: int | None = None,
        validate_args: bool = True,
    ) -> None:
        super().__init__(locals())

    def forward(self, bracket: Bracket, **overrides: Any) -> Tensor:
        return self._forward(bracket, **overrides)
