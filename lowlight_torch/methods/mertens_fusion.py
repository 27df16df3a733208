"""Exposure fusion.

T. Mertens, J. Kautz and F. Van Reeth, "Exposure Fusion: A Simple and Practical Alternative to High
Dynamic Range Photography", Computer Graphics Forum 28, 2009.
"""

from typing import Any

from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Bracket, per_bracket
from lowlight_torch._contract.function import method
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Exponent, Highlights, Levels
from lowlight_torch._runtime import Setting
from lowlight_torch.ops._highlights import keep_highlights
from lowlight_torch.ops.fusion import blend_pyramids, later_shares, product_of_powers
from lowlight_torch.ops.quality import mertens_measures


def quality_weights(images: Tensor, w_C: Setting, w_S: Setting, w_E: Setting) -> Tensor:
    """Section 3.1: W = C^w_C S^w_S E^w_E, for each exposure."""
    exponents = [per_bracket(x) for x in (w_C, w_S, w_E)]
    return product_of_powers(mertens_measures, (images, ops.luma(images)), exponents)


def _weigh(images: Tensor, **exponents: Setting) -> tuple[Tensor, Tensor]:
    return images, later_shares(quality_weights(images, **exponents))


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
        contrast: How much the blend favours sharp detail, as an exponent from 0 to 4.
        saturation: How much the blend favours vivid colour, as an exponent from 0 to 4.
        exposedness: How much the blend favours mid-tones, as an exponent from 0 to 4.
        highlights: How far to keep small highlights that the blend would clip, 0 to 1.
        levels: How many levels the pyramids have. The default is all that the size allows.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = torch.rand(3, 32, 32)
    >>> ll.functional.mertens_fusion([scene / 4, scene, scene.sqrt()]).shape
    torch.Size([3, 32, 32])
    """
    assert isinstance(bracket, Tensor)
    # Section 3.2: L{R} = the sum over the exposures of G{W} L{I}, at each level of the Laplacian
    # pyramid L and the Gaussian pyramid G.
    R = blend_pyramids(
        _weigh, bracket, levels=levels, w_C=contrast, w_S=saturation, w_E=exposedness
    )
    return keep_highlights(R, bracket, highlights)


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
