"""Illumination fusion: blend three versions of the illumination, and relight the reflectance.

X. Fu, D. Zeng, Y. Huang, Y. Liao, X. Ding and J. Paisley, "A fusion-based enhancing method for
weakly illuminated images", Signal Processing, 2016.
"""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Contract, per_image
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import LEVELS, Flag, Hook, Real
from lowlight_torch.ops._bands import by_bands
from lowlight_torch.ops._pointwise import (
    Setting,
    clip,
    image_mean,
)
from lowlight_torch.ops.fusion import blend_onto_first, later_shares

Denoiser = Callable[[Tensor], Tensor]

_CONTRACT = Contract(
    gain=Real(0.1, 1000, optional=True),
    clip_limit=Real(0, 1),
    sigma=Real(0.1, 10),
    levels=LEVELS,
    grey_world=Flag(),
    denoiser=Hook(),
)


def illumination_fusion(
    image: Tensor,
    *,
    gain: Setting | None = None,
    clip_limit: Setting = 0.01,
    sigma: Setting = 0.25,
    levels: int | None = None,
    grey_world: bool = False,
    denoiser: Denoiser | None = None,
    strength: Setting = 1.0,
    validate_args: bool = True,
) -> Tensor:
    """Brighten a photo strongly and raise its local contrast.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        gain: The arctangent's lambda, 0.1 to 1000. By default 9 + 1 / mean illumination.
        clip_limit: CLAHE's limit in MATLAB's convention, 0 to 1.
        sigma: Width of the weight that favours mid-grey illumination, 0.1 to 10.
        levels: Depth of the pyramids; full depth at most and by default.
        grey_world: Whether to remove a colour cast first.
        denoiser: A function or module to apply to the `(B, 3, H, W)` reflectance.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> dark = torch.rand(2, 3, 32, 32) / 4
    >>> bright = ll.functional.illumination_fusion(dark, grey_world=True)
    >>> bool(bright.mean() > dark.mean())
    True
    """
    return _CONTRACT.run(
        _enhance,
        [image],
        gain=gain,
        clip_limit=clip_limit,
        sigma=sigma,
        levels=levels,
        grey_world=grey_world,
        denoiser=denoiser,
        strength=strength,
        validate_args=validate_args,
    )


class IlluminationFusion(Method):
    """`illumination_fusion` as a layer. Keywords in a call override the settings that it holds.

    >>> ll.IlluminationFusion()(torch.rand(2, 3, 32, 32) / 4).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        *,
        gain: Setting | None = None,
        clip_limit: Setting = 0.01,
        sigma: Setting = 0.25,
        levels: int | None = None,
        grey_world: bool = False,
        denoiser: Denoiser | None = None,
        strength: Setting = 1.0,
        validate_args: bool = True,
    ) -> None:
        super().__init__(
            _CONTRACT,
            gain=gain,
            clip_limit=clip_limit,
            sigma=sigma,
            levels=levels,
            grey_world=grey_world,
            denoiser=denoiser,
            strength=strength,
            validate_args=validate_args,
        )

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return illumination_fusion(image, **self._settings(overrides))

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `gain` that a call would use, one value per image."""
        settings = self._settings(overrides, "gain", "grey_world")
        return _CONTRACT.estimate(_estimate, [image], **settings)


def _enhance(
    image: Tensor,
    *,
    gain: Setting | None,
    clip_limit: Setting,
    sigma: Setting,
    levels: int | None,
    grey_world: bool,
    denoiser: Denoiser | None,
) -> Tensor:
    if grey_world:
        image = ops.grey_world(image)
    illumination = _illumination(image)
    if gain is None:
        gain = _adaptive_gain(illumination)
    brightened = by_bands(lambda band: (band * gain).atan() * (2 / math.pi), illumination)  # Eq. 6
    versions = [illumination, brightened, ops.clahe(illumination, 1 + 255 * clip_limit)]

    def shares(*bands: Tensor) -> Tensor:
        # Eqs. 8 to 11, where Eq. 9's colour factor cancels. One channel counts as three.
        return later_shares([ops.well_exposedness(band, sigma * 3**0.5) * band for band in bands])

    relit = blend_onto_first(versions, ops.gaussian_pyramid(by_bands(shares, *versions), levels))
    reflectance = by_bands(
        lambda x, light: clip(x * light.reciprocal(), high=1), image, illumination
    )
    if denoiser is not None:
        reflectance = denoiser(reflectance)
        if reflectance.shape != image.shape:
            raise ValueError(
                f"the denoiser must return the shape it was given, {tuple(image.shape)}, "
                f"got {tuple(reflectance.shape)}"
            )
    return reflectance * relit  # Eq. 15


def _estimate(image: Tensor, *, gain: Setting | None, grey_world: bool) -> dict[str, Tensor]:
    if gain is None:
        gain = _adaptive_gain(_illumination(ops.grey_world(image) if grey_world else image))
    return {"gain": per_image(gain, image)}


def _illumination(image: Tensor) -> Tensor:
    """Eqs. 2 to 5."""
    lightness = image.amax(-3, keepdim=True)
    smooth = ops.guided_filter(ops.closing(lightness, 3), lightness, radius=15, eps=1e-4)
    return clip(smooth, 1 / 255, 1)


def _adaptive_gain(illumination: Tensor) -> Tensor:
    """Eq. 7."""
    mean = image_mean(illumination)
    return 10 + (1 - mean) / mean
