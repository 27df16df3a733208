"""Single-image brightening: fuse three amplified copies of a photo.

Z. Li and J. Zheng, "Single Image Brightening via Exposure Fusion", 2016.
"""

from typing import Annotated, Any

import torch
from torch import Tensor

from lowlight_torch._contract.boundary import per_bracket, per_image
from lowlight_torch._contract.function import method
from lowlight_torch._contract.masks import Mask
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.results import finishing
from lowlight_torch._contract.settings import Levels, Real, Strength
from lowlight_torch._kernels import chained, formula
from lowlight_torch._runtime import Setting, clamp, exp, stage
from lowlight_torch.methods.lab_fusion import (
    Sigma,
    fused_lightness,
    in_lab,
    to_rgb,
    with_fused_chroma,
)
from lowlight_torch.ops.color import channels, joined, luma_of_rgb
from lowlight_torch.ops.tone import toed_power

_LEAST_GAIN = 1.6


@formula()
def _copies(image: Tensor, gains: Tensor, shadow_lift: Setting) -> Tensor:
    # Eq. 1, less its printed factor Y, which would darken the shadows.
    boost = 1 + shadow_lift * exp(toed_power(luma_of_rgb(image), 1.6), rate=-14)
    return clamp(image * boost * gains, high=1)


@formula(1, 1, 1)
def _ladder(gain: Tensor, place: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Eq. 2's gains for the copies 0, 1 and 2, and which are the darkest and the brightest."""
    darkest, brightest = torch.relu(1 - place), torch.relu(place - 1)
    return darkest + gain * (5 / 8 * (1 - darkest - brightest) + brightest), darkest, brightest


@stage()
def _split_copies(
    image: Tensor, *, gain: Tensor, shadow_lift: Setting, sigma: Setting
) -> tuple[Tensor, ...]:
    place = torch.arange(3, dtype=image.dtype, device=image.device).view(3, 1, 1, 1)
    gains, *ends = _ladder(gain.unsqueeze(-4), place)
    given = image.unsqueeze(-4), gains, per_bracket(shadow_lift), *ends, per_bracket(sigma)
    return with_fused_chroma(*chained(_copies, in_lab, *given))


@formula(1)
def _adaptive_gain(means: Tensor) -> Tensor:
    """Eq. 3 with 64 in place of the printed 4, from the means of `_not_over_exposed`."""
    share, total = channels(means, 2)
    gain = (256 - 255 * total / clamp(share, low=1e-12)) / 64
    return torch.where(share > 0, clamp(gain, low=_LEAST_GAIN), _LEAST_GAIN)


@stage(averaged=True)
@formula(2)
def _not_over_exposed(image: Tensor) -> Tensor:
    """1 for the pixels that are not, and their luma."""
    luma = luma_of_rgb(image)
    counts = torch.relu(torch.sign(0.9 - torch.detach(luma)))
    return joined(counts, counts * luma)


def _estimate(image: Tensor, *, gain: Setting | None) -> dict[str, Tensor]:
    gain = _adaptive_gain(_not_over_exposed(image)) if gain is None else gain
    return {"gain": per_image(gain, image)}


@method
def brightening(
    image: Tensor,
    *,
    gain: Annotated[Setting | None, Real(_LEAST_GAIN, 100, optional=True, usual=3)] = None,
    shadow_lift: Annotated[Setting, Real(0, 4)] = 1.0,
    sigma: Sigma = 0.2,
    levels: Levels = None,
    strength: Strength = 1.0,
    mask: Mask = None,
    validate_args: bool = True,
) -> Tensor:
    """Brighten a photo's shadows and mid-tones, and keep its highlights.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        gain: The factor on the brightest of the three copies that are fused, 1.6 to 100. By default
            it runs from 1.6 for a bright photo to 4 for a black one.
        shadow_lift: Extra gain in the deepest shadows, 0 to 4; 1 doubles them.
        sigma: Width of the weight that favours mid-tones, 0.1 to 10.
        levels: How many levels the pyramids have. The default is all that the size allows.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it. It may
            be a map.
        mask: `(..., 1, H, W)` booleans, true where the picture is. Padding comes back unchanged.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> dark = torch.rand(2, 3, 32, 32) / 4
    >>> bright = ll.functional.brightening(dark, gain=3.0)
    >>> bool(bright.mean() > dark.mean())
    True
    """
    lightness, shares, chroma = _split_copies(
        image, **_estimate(image, gain=gain), shadow_lift=shadow_lift, sigma=sigma
    )
    return finishing(to_rgb, fused_lightness(lightness, shares, levels), chroma)


class Brightening(Method, function=brightening):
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
        super().__init__(locals())

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return self._forward(image, **overrides)

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `gain` that a call would use, one value per image."""
        return self._estimate(_estimate, image, **overrides)
