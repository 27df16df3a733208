"""Exposure fusion in a simplified CIELAB, with a pyramid for the lightness alone.

Z. Li and J. Zheng, "Single Image Brightening via Exposure Fusion", 2016, section 2.2.
"""

from typing import Annotated, Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Bracket, per_bracket
from lowlight_torch._contract.function import method
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Highlights, Levels, Real
from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, clamp, stage
from lowlight_torch.ops._highlights import keep_highlights
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import gaussian
from lowlight_torch.ops.color import channels, joined, mix_channels, red_and_blue
from lowlight_torch.ops.fusion import as_they_are, blend_pyramids, later_shares, mixture

Sigma = Annotated[Setting, Real(0.1, 10)]

_MATRIX = ((126, 79, 51), (45, 208, 3), (0, 3, 253))  # Eq. 5, times 256
_ADJUGATE = ((52615, -19834, -10371), (-11385, 31878, 1917), (135, -378, 22653))
_DETERMINANT = 126 * 52615 - 79 * 11385 + 51 * 135
# With the paper's scale of 0..255, and the exact inverse in place of Eq. 9's rounded one.
_TO_XYZ = tuple(tuple(255 / 256 * entry for entry in row) for row in _MATRIX)
_TO_RGB = tuple(tuple(256 / 255 / _DETERMINANT * entry for entry in row) for row in _ADJUGATE)


def _psi(z: Tensor) -> Tensor:
    """Eq. 6: z + 64 below 64, and 16 sqrt(z) above."""
    upper = clamp(z, low=64)
    return z - upper + 16 * torch.sqrt(upper)


def _inverse_psi(p: Tensor) -> Tensor:
    return p - 64 + torch.square(torch.relu(p - 128)) / 256


def _weight(lightness: Tensor, darkest: Tensor, brightest: Tensor, sigma: Setting) -> Tensor:
    """Mid-tones weigh most, but highlights come from the darkest and shadows from the brightest."""
    offset = lightness - (64 + 96)
    distance = offset * (1 - brightest) + torch.relu(offset) * (brightest - darkest)
    return gaussian(torch.square(distance), 192 * sigma)


@formula(1, 1, 2)
def in_lab(
    images: Tensor, darkest: Tensor, brightest: Tensor, sigma: Setting
) -> tuple[Tensor, Tensor, Tensor]:
    """The exposures' lightness, their weights and their chroma.

    `darkest` and `brightest` hold 1 for the exposures that are, and 0 for the others. The scales
    and the offset of Eq. 4 are left out, since a blend passes them through unchanged.
    """
    p = _psi(mix_channels(images, _TO_XYZ))
    _, lightness, _ = channels(p, 3)
    return lightness, _weight(lightness, darkest, brightest, sigma), red_and_blue(p) - lightness


def with_fused_chroma(lightness: Tensor, weights: Tensor, chroma: Tensor) -> tuple[Tensor, ...]:
    """The lightness, the shares, and the chroma, which is fused at one scale (Eq. 8)."""
    shares = later_shares(weights)
    return lightness, shares, mixture(chroma, shares)


def fused_lightness(lightness: Tensor, shares: Tensor, levels: int | None) -> Tensor:
    return blend_pyramids(as_they_are, lightness, shares, levels=levels)  # Eq. 7


@stage()
@formula(3)
def to_rgb(lightness: Tensor, chroma: Tensor) -> Tensor:
    """Eqs. 9 and 10."""
    red, blue = channels(lightness + chroma, 2)
    return mix_channels(_inverse_psi(joined(red, lightness, blue)), _TO_RGB)


@stage()
def _split(bracket: Tensor, **settings: Any) -> tuple[Tensor, ...]:
    return with_fused_chroma(*in_lab(bracket, **settings))


@method
def lab_fusion(
    bracket: Bracket,
    *,
    sigma: Sigma = 0.2,
    highlights: Highlights = 0.0,
    levels: Levels = None,
    validate_args: bool = True,
) -> Tensor:
    """Fuse a bracket, keeping the colour and detail of its highlights.

    Args:
        bracket: Aligned exposures in any order, as `(..., N, C, H, W)` or a sequence of images.
        sigma: Width of the weight that favours mid-tones, 0.1 to 10.
        highlights: How far to keep small highlights that the blend would clip, 0 to 1.
        levels: How many levels the pyramids have. The default is all that the size allows.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = torch.rand(3, 32, 32)
    >>> ll.functional.lab_fusion([scene / 4, scene, scene.sqrt()]).shape
    torch.Size([3, 32, 32])
    """
    assert isinstance(bracket, Tensor)
    means = ops.luma(image_mean(bracket.detach()))
    darkest = (means == means.amin(-4, keepdim=True)).to(means.dtype)
    brightest = (means == means.amax(-4, keepdim=True)).to(means.dtype)
    lightness, shares, chroma = _split(
        bracket, darkest=darkest, brightest=brightest, sigma=per_bracket(sigma)
    )
    fused = to_rgb(fused_lightness(lightness, shares, levels), chroma)
    return keep_highlights(fused, bracket, highlights)


class LabFusion(Method, function=lab_fusion):
    """`lab_fusion` as a layer. Keywords in a call override the settings that it holds.

    >>> ll.LabFusion()(torch.rand(2, 4, 3, 32, 32)).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        *,
        sigma: Setting = 0.2,
        highlights: Setting = 0.0,
        levels: int | None = None,
        validate_args: bool = True,
    ) -> None:
        super().__init__(locals())

    def forward(self, bracket: Bracket, **overrides: Any) -> Tensor:
        return self._forward(bracket, **overrides)
