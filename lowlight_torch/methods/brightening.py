"""Single-image brightening: fuse three amplified copies of a photo.

Z. Li and J. Zheng, "Single Image Brightening via Exposure Fusion", 2016.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Contract, per_image
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import LEVELS, Real
from lowlight_torch.methods.lab_fusion import SIGMA, fuse_in_lab
from lowlight_torch.ops._bands import mean_by_bands
from lowlight_torch.ops._pointwise import (
    LOG2_E,
    Setting,
    clip_,
)

_LEAST_GAIN = 1.6
_CONTRACT = Contract(
    gain=Real(_LEAST_GAIN, 100, optional=True), shadow_lift=Real(0, 4), sigma=SIGMA, levels=LEVELS
)


def brightening(
    image: Tensor,
    *,
    gain: Setting | None = None,
    shadow_lift: Setting = 1.0,
    sigma: Setting = 0.2,
    levels: int | None = None,
    strength: Setting = 1.0,
    validate_args: bool = True,
) -> Tensor:
    """Brighten a photo's shadows and mid-tones, and keep its highlights.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        gain: Of the brightest copy, 1.6 to 100. By default from 1.6 for a bright photo to 4 for a
            black one.
        shadow_lift: Extra gain in the deepest shadows, 0 to 4; 1 doubles them.
        sigma: Width of the weight that favours mid-tones, 0.1 to 10.
        levels: Depth of the pyramids; full depth at most and by default.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> dark = torch.rand(2, 3, 32, 32) / 4
    >>> bright = ll.functional.brightening(dark, gain=3.0)
    >>> bool(bright.mean() > dark.mean())
    True
    """
    return _CONTRACT.run(
        _enhance,
        [image],
        gain=gain,
        shadow_lift=shadow_lift,
        sigma=sigma,
        levels=levels,
        strength=strength,
        validate_args=validate_args,
    )


class Brightening(Method):
    """`brightening` as a layer. Keywords in a call override the settings that it holds.

    >>> ll.Brightening()(torch.rand(2, 3, 32, 32) / 4).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        *,
        gain: Setting | None = None,
        shadow_lift: Setting = 1.0,
        sigma: Setting = 0.2,
        levels: int | None = None,
        strength: Setting = 1.0,
        validate_args: bool = True,
    ) -> None:
        super().__init__(
            _CONTRACT,
            gain=gain,
            shadow_lift=shadow_lift,
            sigma=sigma,
            levels=levels,
            strength=strength,
            validate_args=validate_args,
        )

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return brightening(image, **self._settings(overrides))

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `gain` that a call would use, one value per image."""
        settings = self._settings(overrides, "gain")
        return _CONTRACT.estimate(_estimate, [image], **settings)


def _enhance(
    image: Tensor, *, gain: Setting | None, shadow_lift: Setting, sigma: Setting, levels: int | None
) -> Tensor:
    if gain is None:
        gain = _adaptive_gain(image)

    def exposures(image: Tensor) -> Iterator[Tensor]:
        # Eq. 1, less its printed factor Y, which would darken the shadows.
        boost = 1 + shadow_lift * ops.power(ops.luma(image), 1.6).mul_(-14 * LOG2_E).exp2_()
        return (clip_(image * (boost * factor), high=1) for factor in (1, gain * 5 / 8, gain))

    return fuse_in_lab([image], exposures, (1, 0, 0), (0, 0, 1), sigma, levels)


def _estimate(image: Tensor, *, gain: Setting | None) -> dict[str, Tensor]:
    return {"gain": _adaptive_gain(image) if gain is None else per_image(gain, image)}


def _adaptive_gain(image: Tensor) -> Tensor:
    """Eq. 3 with 64 in place of the printed 4, over the pixels that are not over-exposed."""

    def counted(band: Tensor) -> Tensor:
        luma = ops.luma(band)
        counts = (0.9 - luma.detach()).sign_().relu_()
        return torch.cat([counts, counts * luma], -3)

    share, total = mean_by_bands(counted, image).split(1, -3)
    gain = (256 - 255 * total / share.clamp_min(1e-12)) / 64
    return torch.where(share > 0, gain.clamp_min(_LEAST_GAIN), _LEAST_GAIN)
