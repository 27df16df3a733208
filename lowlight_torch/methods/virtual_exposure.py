"""Virtual exposure: fuse a photo with a ladder of quadratically brightened copies.

W. Wang, D. Yan, X. Wu, W. He, Z. Chen, X. Yuan and L. Li, "Low-light image enhancement based on
virtual exposure", 2023.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Contract, per_image
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import EXPONENT, LEVELS, Count, Real
from lowlight_torch.ops._bands import by_bands
from lowlight_torch.ops._pointwise import (
    Setting,
    clip_,
    image_mean,
    multiply_,
)
from lowlight_torch.ops.fusion import blend_locally, differences, later_shares
from lowlight_torch.ops.quality import floored

_CONTRACT = Contract(
    exposure=Real(0, 100, optional=True),
    target=Real(0, 1),
    contrast=EXPONENT,
    saturation=EXPONENT,
    saliency=EXPONENT,
    copies=Count(1),
    levels=LEVELS,
)
_SEARCHED_EXPOSURES = (6.0, 12.0)


def virtual_exposure(
    image: Tensor,
    *,
    exposure: Setting | None = None,
    target: Setting = 0.5,
    contrast: Setting = 1.0,
    saturation: Setting = 1.0,
    saliency: Setting = 1.0,
    copies: int = 5,
    levels: int | None = 7,
    strength: Setting = 1.0,
    validate_args: bool = True,
) -> Tensor:
    """Brighten a photo strongly, with vivid colour.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        exposure: The k of the brightest copy, x + k x (1 - x), 0 to 100. By default, the value in
            [6, 12] that brings that copy's mean luma closest to `target`.
        target: See `exposure`; 0 to 1.
        contrast: Exponent of contrast in the weights, 0 to 4.
        saturation: Exponent of saturation, 0 to 4.
        saliency: Exponent of saliency, 0 to 4.
        copies: How many brightened copies join the original.
        levels: Depth of the pyramids; full depth at most, and if None.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> dark = torch.rand(2, 3, 32, 32) / 4
    >>> bright = ll.functional.virtual_exposure(dark, exposure=4.0)
    >>> bool(bright.mean() > dark.mean())
    True
    """
    return _CONTRACT.run(
        _enhance,
        [image],
        exposure=exposure,
        target=target,
        contrast=contrast,
        saturation=saturation,
        saliency=saliency,
        copies=copies,
        levels=levels,
        strength=strength,
        validate_args=validate_args,
    )


class VirtualExposure(Method):
    """`virtual_exposure` as a layer. Keywords in a call override the settings that it holds.

    >>> ll.VirtualExposure()(torch.rand(2, 3, 32, 32) / 4).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        *,
        exposure: Setting | None = None,
        target: Setting = 0.5,
        contrast: Setting = 1.0,
        saturation: Setting = 1.0,
        saliency: Setting = 1.0,
        copies: int = 5,
        levels: int | None = 7,
        strength: Setting = 1.0,
        validate_args: bool = True,
    ) -> None:
        super().__init__(
            _CONTRACT,
            exposure=exposure,
            target=target,
            contrast=contrast,
            saturation=saturation,
            saliency=saliency,
            copies=copies,
            levels=levels,
            strength=strength,
            validate_args=validate_args,
        )

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return virtual_exposure(image, **self._settings(overrides))

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `exposure` that a call would use, one value per image."""
        settings = self._settings(overrides, "exposure", "target")
        return _CONTRACT.estimate(_estimate, [image], **settings)


def _enhance(
    image: Tensor,
    *,
    exposure: Setting | None,
    target: Setting,
    contrast: Setting,
    saturation: Setting,
    saliency: Setting,
    copies: int,
    levels: int | None,
) -> Tensor:
    if exposure is None:
        exposure = _best_exposure(image, target)
    exposures = [per_image(exposure * (step / copies), image) for step in range(1, copies + 1)]

    def ladder(image: Tensor) -> list[Tensor]:  # Eqs. 7 and 9
        lift = image * (1 - image)
        return [image, *(clip_((lift * k).add_(image), high=1) for k in exposures)]

    # Saliency is a blurred measure, so half the size serves, at a quarter of the cost.
    def salience(copy: Tensor) -> Tensor:
        return floored(ops.saliency(copy, blur=False), saliency)

    def prepare(band: Tensor, *saliences: Tensor) -> tuple[Iterator[Tensor], Tensor]:
        images = ladder(band)
        weights = [  # Eq. 15
            floored(ops.contrast(copy), contrast)
            * floored(ops.saturation(copy), saturation)
            * ops.pyramid_up(salient, band.shape[-2:])
            for copy, salient in zip(images, saliences, strict=True)
        ]
        return differences(*images), later_shares(weights)

    saliences = [salience(copy) for copy in ladder(ops.pyramid_down(image))]
    return blend_locally([image, *saliences], prepare, levels, reach=2)


def _estimate(image: Tensor, *, exposure: Setting | None, target: Setting) -> dict[str, Tensor]:
    if exposure is None:
        exposure = _best_exposure(image, target)
    return {"exposure": per_image(exposure, image)}


def _best_exposure(image: Tensor, target: Setting) -> Tensor:
    """The exposure that brings the mean luma closest to `target` (Eq. 8).

    The mean is concave and piecewise linear in the exposure, so Newton's method finds the root in a
    few steps, most of them on a sample. A step on the root's own piece is exact, and so are its
    derivatives: only the last step needs to be recorded.
    """

    def newton_step(exposure: Tensor, image: Tensor) -> Tensor:
        def added_light(band: Tensor) -> Tensor:
            """Per row: all that the exposure adds, and what it adds to unsaturated pixels."""
            share, headroom = clip_(band * exposure, high=1), 1 - band  # Eq. 7 adds their product.
            added = (share * headroom, multiply_(share.frac(), headroom))
            return torch.stack([part.mean(-1, keepdim=True) for part in added])

        added, unsaturated = ops.luma(image_mean(by_bands(added_light, image)))
        shortfall = target - ops.luma(image_mean(image)) - added
        slope = (unsaturated / exposure).clamp_min(1e-4)
        return (exposure + shortfall / slope).clamp(*_SEARCHED_EXPOSURES)

    stride = max(1, min(image.shape[-2:]) // 64)
    sample = image.detach()[..., ::stride, ::stride].contiguous()
    exposure = per_image(_SEARCHED_EXPOSURES[0], image)
    for pixels in (sample, sample, sample, image.detach()):
        exposure = newton_step(exposure, pixels).detach()
    return newton_step(exposure, image)
