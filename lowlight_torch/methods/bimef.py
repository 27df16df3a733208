"""BIMEF: fuse a photo with one synthetic longer exposure, weighted by its illumination.

Z. Ying, G. Li and W. Gao, "A Bio-Inspired Multi-Exposure Fusion Framework for Low-light Image
Enhancement", 2017.
"""

import math
from typing import Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Contract, per_image
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import Count, Real
from lowlight_torch.ops._bands import by_bands
from lowlight_torch.ops._pointwise import (
    LOG2_E,
    Setting,
    add_product_,
    clip,
    multiply_,
)
from lowlight_torch.ops._primitive import primitive
from lowlight_torch.ops.tone import CAMERA_A, CAMERA_B

_CONTRACT = Contract(
    ratio=Real(1, 100, optional=True),
    mu=Real(0, 4),
    smoothness=Real(0, 10),
    iterations=Count(1, optional=True),
)
_SEARCHED_RATIOS = (1.0, 7.0)


def bimef(
    image: Tensor,
    *,
    ratio: Setting | None = None,
    mu: Setting = 0.5,
    smoothness: Setting = 0.5,
    iterations: int | None = None,
    strength: Setting = 1.0,
    validate_args: bool = True,
) -> Tensor:
    """Brighten the dimly lit regions of a photo, and keep the order of its tones.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        ratio: The synthetic exposure over the real one, 1 to 100. By default, the value in [1, 7]
            that gives the dark pixels the most entropy.
        mu: How far the enhancement reaches into well-lit regions, 0 (nowhere) to 4.
        smoothness: Of the illumination map, 0 to 10; the paper's lambda.
        iterations: Of the solver; 11 by default, 32 in float64.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> dark = torch.rand(2, 3, 32, 32) / 4
    >>> bright = ll.functional.bimef(dark, ratio=torch.tensor([3.0, 6.0]))
    >>> bool(bright.mean() > dark.mean())
    True
    """
    return _CONTRACT.run(
        _enhance,
        [image],
        ratio=ratio,
        mu=mu,
        smoothness=smoothness,
        iterations=iterations,
        strength=strength,
        validate_args=validate_args,
    )


class BIMEF(Method):
    """`bimef` as a layer. Keywords in a call override the settings that it holds.

    >>> ll.BIMEF()(torch.rand(2, 3, 32, 32) / 4).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        *,
        ratio: Setting | None = None,
        mu: Setting = 0.5,
        smoothness: Setting = 0.5,
        iterations: int | None = None,
        strength: Setting = 1.0,
        validate_args: bool = True,
    ) -> None:
        super().__init__(
            _CONTRACT,
            ratio=ratio,
            mu=mu,
            smoothness=smoothness,
            iterations=iterations,
            strength=strength,
            validate_args=validate_args,
        )

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return bimef(image, **self._settings(overrides))

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `ratio` that a call would use, one value per image."""
        settings = self._settings(overrides, "ratio", "smoothness", "iterations")
        return _CONTRACT.estimate(_estimate, [image], **settings)


def _enhance(
    image: Tensor,
    *,
    ratio: Setting | None,
    mu: Setting,
    smoothness: Setting,
    iterations: int | None,
) -> Tensor:
    illumination = ops.estimate_illumination(image, smoothness, iterations)
    if ratio is None:
        ratio = _best_ratio(image.detach(), illumination.detach())

    def fuse(image: Tensor, illumination: Tensor) -> Tensor:
        # Eq. 5. The floor bounds the power's slope where the illumination is zero.
        weight = (clip(illumination, low=1e-4).log2() * mu).exp2_()
        exposed = ops.camera_response(image, ratio)
        return add_product_(multiply_(exposed, 1 - weight), image, weight)  # Eq. 4

    return by_bands(fuse, image, illumination)


def _estimate(
    image: Tensor, *, ratio: Setting | None, smoothness: Setting, iterations: int | None
) -> dict[str, Tensor]:
    if ratio is None:
        illumination = ops.estimate_illumination(image, smoothness, iterations)
        ratio = _best_ratio(image.detach(), illumination.detach())
    return {"ratio": per_image(ratio, image)}


def _thumbnail(image: Tensor) -> Tensor:
    # Halving first is quicker, and keeps the resizing kernel within CUDA's shared memory.
    while max(image.shape[-2:]) > 1024:
        image = ops.pyramid_down(image)
    return ops.resize(image, (50, 50))


def _search_ratio(image: Tensor, illumination: Tensor) -> Tensor:
    """The ratio that maximises the entropy of the dark pixels (Eqs. 17 to 21), or 1 without any.

    It is piecewise constant in the image, so it has no gradient.
    """
    dark = (_thumbnail(illumination) < 0.5).flatten(-3).to(image.dtype)
    count = dark.sum(-1, keepdim=True)
    share = dark / count.clamp_min(1)
    # In stops, the geometric mean of the channels is a mean and the camera response a line.
    brightness = _thumbnail(image).flatten(-2).nan_to_num_().clamp_(0, 1).log2_().mean(-2)
    below_limit = brightness.sub_(CAMERA_B * LOG2_E)
    limit = torch.full_like(count, CAMERA_B * LOG2_E + math.log2(255))
    empty = share.new_full((*share.shape[:-1], 257), 1e-20)

    def negative_entropy(ratio: Tensor) -> Tensor:
        position = torch.addcmul(limit, below_limit, ratio**CAMERA_A).exp2_().clamp_max_(255)
        # Each value is shared between its two nearest bins: hard bins make the entropy jagged.
        level = position.long()
        upper = position.frac_().mul_(share)
        histogram = empty.scatter_add(-1, level, share - upper).scatter_add_(-1, level + 1, upper)
        return histogram.log2().mul_(histogram).sum(-1, keepdim=True)

    low, high = _SEARCHED_RATIOS
    ratio = ops.golden_section_search(negative_entropy, torch.full_like(count, low), high)
    return torch.where(count > 0, ratio, low)[..., None, None]


_best_ratio = primitive(
    _search_ratio, shape=lambda image, illumination: (*image.shape[:-3], 1, 1, 1)
)
