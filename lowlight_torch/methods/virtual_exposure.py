"""Virtual exposure: fuse a photo with a ladder of quadratically brightened copies.

W. Wang, D. Yan, X. Wu, W. He, Z. Chen, X. Yuan and L. Li, "Low-light image enhancement based on
virtual exposure", 2023.
"""

from typing import Annotated, Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import per_bracket, per_image
from lowlight_torch._contract.function import method
from lowlight_torch._contract.masks import Mask
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Count, Exponent, Levels, Real, Strength, is_map
from lowlight_torch._kernels import Window, formula
from lowlight_torch._runtime import Setting, at_most, clamp, stage
from lowlight_torch.ops._products import plus_product
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops.color import channels, cielab_roots_of_rgb, joined, luma_of_rgb
from lowlight_torch.ops.fusion import blend_pyramids, later_shares, product_of_powers
from lowlight_torch.ops.pyramid import up
from lowlight_torch.ops.quality import WEIGHT_FLOOR, colour_distance, contrast_of, saturation_of

_LEAST_EXPOSURE, _MOST_EXPOSURE = 6.0, 12.0  # that are searched
_SAMPLE_SIDE = 64


@formula()
def _ladder(x: Tensor, exposures: Tensor) -> Tensor:
    """Eqs. 7 and 9: min(x + k x (1 - x), 1) for each k in `exposures`, of which the first is 0."""
    return plus_product(x, 1 - x, clamp(x * exposures, high=1))


@stage()
@formula()
def _colours(half: Tensor, exposures: Tensor) -> Tensor:
    return cielab_roots_of_rgb(_ladder(half, exposures))


@formula(1)
def _saliency(colours: Tensor, mean_colours: Tensor) -> Tensor:
    return colour_distance(colours, mean_colours) + WEIGHT_FLOOR


@formula(1, 1, 1)
def _measures(copies: Tensor, lumas: Window, A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return contrast_of(lumas) + WEIGHT_FLOOR, saturation_of(copies) + WEIGHT_FLOOR, A


def _weigh(
    image: Tensor,
    colours: Tensor,
    *,
    mean_colours: Tensor,
    exposures: Tensor,
    contrast: Setting,
    saturation: Setting,
    saliency: Setting,
) -> tuple[Tensor, Tensor]:
    """Eq. 15: W = C S A. The saliency A is blurred, so `colours` of half the size serve."""
    copies = _ladder(image.unsqueeze(-4), exposures)
    A = up(_saliency(colours, mean_colours), image.shape[-2:])
    exponents = [per_bracket(x) for x in (contrast, saturation, saliency)]
    weights = product_of_powers(_measures, (copies, ops.luma(copies), A), exponents)
    return copies, later_shares(weights)


def _best_exposure(image: Tensor, target: Setting) -> Tensor:
    """The exposure that brings the mean luma closest to `target` (Eq. 8).

    The mean is concave and piecewise linear in the exposure, so Newton's method finds the root in a
    few steps, most of them on a sample. A step on the root's own piece is exact, and so are its
    derivatives: only the last step needs to be recorded.
    """

    def newton_step(exposure: Tensor, image: Tensor) -> Tensor:
        return _newton_step(_mean_light(image, exposure=exposure), exposure, target)

    def spaced(size: int) -> Tensor:
        count = at_most(size, _SAMPLE_SIDE)
        return torch.arange(count, device=image.device) * size // count

    rows, columns = map(spaced, image.shape[-2:])
    sample = image.detach().index_select(-2, rows)
    sample = sample.gather(-1, columns.expand(*sample.shape[:-1], -1))
    exposure = per_image(_LEAST_EXPOSURE, image)
    for pixels in (sample, sample, sample, image.detach()):
        exposure = newton_step(exposure, pixels).detach()
    return newton_step(exposure, image)


@stage(averaged=True)
@formula(2)
def _mean_light(image: Tensor, exposure: Tensor) -> Tensor:
    """The copy's luma, and what the exposure adds to it where it does not clip."""
    share, headroom = clamp(image * exposure, high=1), 1 - image  # Eq. 7 adds their product.
    unclipped = share - torch.floor(torch.detach(share))
    copy = plus_product(image, share, headroom)
    return joined(luma_of_rgb(copy), luma_of_rgb(unclipped * headroom))


@formula(1)
def _newton_step(light: Tensor, exposure: Tensor, target: Setting) -> Tensor:
    reached, added = channels(light, 2)
    step = (target - reached) / clamp(added / exposure, low=1e-4)
    return clamp(exposure + step, _LEAST_EXPOSURE, _MOST_EXPOSURE)


def _estimate(image: Tensor, *, exposure: Setting | None, target: Setting) -> dict[str, Setting]:
    return {"exposure": _best_exposure(image, target) if exposure is None else exposure}


@method
def virtual_exposure(
    image: Tensor,
    *,
    exposure: Annotated[Setting | None, Real(0, 100, optional=True, usual=9, local=True)] = None,
    target: Annotated[Setting, Real(0, 1)] = 0.5,
    contrast: Exponent = 1.0,
    saturation: Exponent = 1.0,
    saliency: Exponent = 1.0,
    copies: Annotated[int, Count(1)] = 5,
    levels: Levels = 7,
    strength: Strength = 1.0,
    mask: Mask = None,
    validate_args: bool = True,
) -> Tensor:
    """Brighten a photo strongly, with vivid colour.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        exposure: How much light the brightest copy gets, 0 to 100: the k in x + k x (1 - x). By
            default, the value in [6, 12] that best meets `target`. It may be a map.
        target: The mean luma that the estimate of `exposure` aims to give that copy, 0 to 1.
        contrast: How much the blend favours sharp detail, as an exponent from 0 to 4.
        saturation: How much the blend favours vivid colour, as an exponent from 0 to 4.
        saliency: How much the blend favours colours that stand out, as an exponent from 0 to 4.
        copies: How many brightened copies join the original.
        levels: How many levels the pyramids have, if the size allows. None gives all that it does.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it. It may
            be a map.
        mask: `(..., 1, H, W)` booleans, true where the picture is. Padding comes back unchanged.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> dark = torch.rand(2, 3, 32, 32) / 4
    >>> bright = ll.functional.virtual_exposure(dark, exposure=4.0)
    >>> bool(bright.mean() > dark.mean())
    True
    """
    if exposure is None:
        exposure = _best_exposure(image, target)
    steps = torch.arange(copies + 1, dtype=image.dtype, device=image.device) / copies
    exposures = per_image(exposure, image).unsqueeze(-4) * steps.view(-1, 1, 1, 1)
    halved = ops.pyramid_down(exposures) if is_map(exposure) else exposures
    colours = _colours(ops.pyramid_down(image).unsqueeze(-4), exposures=halved)
    return blend_pyramids(
        _weigh,
        image,
        colours,
        levels=levels,
        mean_colours=image_mean(colours),
        exposures=exposures,
        contrast=contrast,
        saturation=saturation,
        saliency=saliency,
    )


class VirtualExposure(Method, function=virtual_exposure):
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
        super().__init__(locals())

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return self._forward(image, **overrides)

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `exposure` that a call would use, one value per image."""
        return self._estimate(_estimate, image, **overrides)
