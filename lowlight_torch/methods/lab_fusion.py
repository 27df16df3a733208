"""Exposure fusion in a simplified CIELAB, with a pyramid for the lightness alone.

Z. Li and J. Zheng, "Single Image Brightening via Exposure Fusion", 2016, section 2.2.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Bracket, Contract, exposures_of
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import LEVELS, Real
from lowlight_torch.ops._bands import all_by_bands, by_bands
from lowlight_torch.ops._pointwise import (
    LOG2_E,
    Setting,
    clip,
    image_mean,
    weighted_sum,
)
from lowlight_torch.ops.fusion import blend_onto_first, later_shares

SIGMA = Real(0.1, 10)
_CONTRACT = Contract(sigma=SIGMA, levels=LEVELS)
_MATRIX = ((126, 79, 51), (45, 208, 3), (0, 3, 253))  # Eq. 5, times 256
_ADJUGATE = ((52615, -19834, -10371), (-11385, 31878, 1917), (135, -378, 22653))
_DETERMINANT = 126 * 52615 - 79 * 11385 + 51 * 135


def lab_fusion(
    bracket: Bracket, *, sigma: Setting = 0.2, levels: int | None = None, validate_args: bool = True
) -> Tensor:
    """Fuse a bracket, keeping the colour and detail of its highlights.

    Args:
        bracket: Aligned exposures in any order, as `(..., N, C, H, W)` or a sequence of images.
        sigma: Width of the weight that favours mid-tones, 0.1 to 10.
        levels: Depth of the pyramids; full depth at most and by default.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = torch.rand(3, 32, 32)
    >>> ll.functional.lab_fusion([scene / 4, scene, scene.sqrt()]).shape
    torch.Size([3, 32, 32])
    """
    return _CONTRACT.run(
        _fuse, exposures_of(bracket), sigma=sigma, levels=levels, validate_args=validate_args
    )


class LabFusion(Method):
    """`lab_fusion` as a layer. Keywords in a call override the settings that it holds.

    >>> ll.LabFusion()(torch.rand(2, 4, 3, 32, 32)).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self, *, sigma: Setting = 0.2, levels: int | None = None, validate_args: bool = True
    ) -> None:
        super().__init__(_CONTRACT, sigma=sigma, levels=levels, validate_args=validate_args)

    def forward(self, bracket: Bracket, **overrides: Any) -> Tensor:
        return lab_fusion(bracket, **self._settings(overrides))


def _fuse(*images: Tensor, sigma: Setting, levels: int | None) -> Tensor:
    means = torch.stack([ops.luma(image_mean(image.detach())) for image in images])
    darkest = (means == means.amin(0)).to(means.dtype).unbind()
    brightest = (means == means.amax(0)).to(means.dtype).unbind()
    return fuse_in_lab(images, lambda *bands: bands, darkest, brightest, sigma, levels)


def fuse_in_lab(
    sources: Sequence[Tensor],
    exposures: Callable[..., Iterable[Tensor]],
    darkest: Sequence[Setting],
    brightest: Sequence[Setting],
    sigma: Setting,
    levels: int | None,
) -> Tensor:
    """Fuse `exposures(*sources)`, which are pointwise.

    `darkest` and `brightest` hold 1 for the exposures that are, and 0 for the others.
    """

    def at_one_scale(*bands: Tensor) -> tuple[Tensor, ...]:
        lightness, red, blue = zip(*(_to_lab(image) for image in exposures(*bands)), strict=True)
        ranked = zip(lightness, darkest, brightest, strict=True)
        shares = later_shares([_weight(*exposure, sigma) for exposure in ranked])
        chroma = (blend_onto_first(planes, [shares]) for planes in (red, blue))  # Eq. 8
        return shares, *chroma, *lightness

    shares, red, blue, *lightness = all_by_bands(at_one_scale, *sources)
    fused = blend_onto_first(lightness, ops.gaussian_pyramid(shares, levels))  # Eq. 7
    return by_bands(_from_lab, fused, red, blue)


def _weight(lightness: Tensor, darkest: Setting, brightest: Setting, sigma: Setting) -> Tensor:
    """Mid-tones weigh most, but highlights come from the darkest and shadows from the brightest."""
    offset = (lightness / 192).sub_(64 / 192 + 0.5)
    distance = offset.relu() * (brightest - darkest) + offset * (1 - brightest)
    return (distance * distance * (-LOG2_E / 2 / sigma**2)).exp2_()


def _to_lab(image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Eqs. 4 to 6, without the scales and the offset, which a blend passes through unchanged."""
    channels = image.split(1, -3)
    first, second, third = (
        _psi(weighted_sum(channels, tuple(255 / 256 * entry for entry in row))) for row in _MATRIX
    )
    return second, first.sub_(second), third.sub_(second)


def _from_lab(lightness: Tensor, red: Tensor, blue: Tensor) -> Tensor:
    """Eqs. 9 and 10, with the exact inverse in place of the rounded one."""
    planes = tuple(_inverse_psi(p) for p in (lightness + red, lightness, lightness + blue))
    scale = 256 / 255 / _DETERMINANT
    rows = (tuple(scale * entry for entry in row) for row in _ADJUGATE)
    return torch.cat([weighted_sum(planes, row) for row in rows], -3)


def _psi(z: Tensor) -> Tensor:
    """z + 64 below 64, and 16 sqrt(z) above."""
    upper = clip(z, low=64)
    return (z - upper).add_(upper.sqrt(), alpha=16)


def _inverse_psi(p: Tensor) -> Tensor:
    excess = (p - 128).relu_()
    return torch.addcmul(p, excess, excess, value=1 / 256).sub_(64)
