"""LIME: divide a photo by its illumination, which is its brightest channel smoothed within edges.

X. Guo, Y. Li and H. Ling, "LIME: Low-Light Image Enhancement via Illumination Map Estimation",
IEEE Transactions on Image Processing 26, 2017. This is the paper's sped-up solver with its third
weighting, and without its denoiser.
"""

from typing import Annotated, Any

import torch
from torch import Tensor

from lowlight_torch._contract.function import method
from lowlight_torch._contract.masks import Mask
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.results import finishing
from lowlight_torch._contract.settings import Count, Real, Strength
from lowlight_torch._kernels import formula
from lowlight_torch._runtime import (
    Setting,
    clamp_keeping_gradient,
    positive_power,
    require_fixed_size,
    stage,
)
from lowlight_torch.ops._borders import mirrored
from lowlight_torch.ops._differences import difference
from lowlight_torch.ops._windows import gaussian_taps, window_means
from lowlight_torch.ops.illumination import Default, default_for, solve

_EPSILON = 1e-3
_RADIUS = 6
_GAUSSIAN = gaussian_taps(2, _RADIUS)


def links(lightness: Tensor, dim: int, smoothness: Setting = 1.0) -> Tensor:
    """How firmly to tie neighbours along `dim`: little where they differ and so do those nearby."""
    d = difference(lightness, dim)
    if 0 in d.shape[-2:]:
        return d
    return _link(d, window_means(mirrored(d, _RADIUS), _GAUSSIAN), smoothness)


@formula()
def _link(d: Tensor, nearby: Tensor, smoothness: Setting) -> Tensor:
    return smoothness / ((torch.abs(nearby) + _EPSILON) * (torch.abs(d) + _EPSILON))


def illumination(image: Tensor, smoothness: Setting, iterations: int | None) -> Tensor:
    """The paper's T, `(..., 1, H, W)`, before it is held inside its range."""
    require_fixed_size(image, "the illumination's solver is built for one size")
    is_small = image.shape[-2] * image.shape[-1] <= 256 * 256
    default = default_for(image, Default(reduction=7000, iterations=25 if is_small else 40), 50)
    lightness = image.amax(-3, keepdim=True)
    horizontal, vertical = (links(lightness, dim, smoothness) for dim in (-1, -2))
    return solve(lightness, horizontal, vertical, iterations, default)


@stage()
@formula()
def _relit(L: Tensor, T: Tensor, gamma: Setting) -> Tensor:
    return L / positive_power(clamp_keeping_gradient(T, _EPSILON, 1), gamma)


@method
def lime(
    image: Tensor,
    *,
    gamma: Annotated[Setting, Real(0, 2, local=True)] = 0.8,
    smoothness: Annotated[Setting, Real(0, 2)] = 0.15,
    iterations: Annotated[int | None, Count(1, optional=True)] = None,
    strength: Strength = 1.0,
    mask: Mask = None,
    validate_args: bool = True,
) -> Tensor:
    """Light a photo evenly. The result is bright and vivid, and so is the photo's noise.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        gamma: The power of the illumination that is divided out, 0 to 2: 0 changes nothing, and 1
            removes all of it. It may be a map.
        smoothness: How smooth the illumination map is, 0 to 2; the paper's alpha.
        iterations: How many steps the illumination's solver takes. By default, until it has
            converged.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it. It may
            be a map.
        mask: `(..., 1, H, W)` booleans, true where the picture is. Padding comes back unchanged.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> dark = torch.rand(2, 3, 32, 32) / 4
    >>> bright = ll.functional.lime(dark, gamma=torch.tensor([0.6, 0.8]))
    >>> bool(bright.mean() > dark.mean())
    True
    """
    return finishing(_relit, image, illumination(image, smoothness, iterations), gamma=gamma)


class LIME(Method, function=lime):
    """`lime` as a layer. Keywords in a call override the settings that it holds.

    >>> ll.LIME()(torch.rand(2, 3, 32, 32) / 4).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        *,
        gamma: Setting = 0.8,
        smoothness: Setting = 0.15,
        iterations: int | None = None,
        strength: Setting = 1.0,
        validate_args: bool = True,
    ) -> None:
        super().__init__(locals())

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return self._forward(image, **overrides)

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """An empty dictionary: unlike the other single-image methods, it estimates no setting."""
        return self._estimate(lambda _: {}, image, **overrides)
