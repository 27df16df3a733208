"""Illumination fusion: blend three versions of the illumination, and relight the reflectance.

X. Fu, D. Zeng, Y. Huang, Y. Liao, X. Ding and J. Paisley, "A fusion-based enhancing method for
weakly illuminated images", Signal Processing, 2016.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.function import method
from lowlight_torch._contract.masks import Mask
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.results import finishing
from lowlight_torch._contract.settings import Hook, Levels, Real, Strength
from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, clamp, opaque, stage
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import gaussian
from lowlight_torch.ops.color import joined
from lowlight_torch.ops.equalization import equalize
from lowlight_torch.ops.fusion import blend_pyramids, later_shares

Denoiser = Callable[[Tensor], Tensor]

_TILES = 8  # of CLAHE, along each side


def _illumination(image: Tensor) -> Tensor:
    """Eqs. 2 to 5."""
    lightness = image.amax(-3, keepdim=True)
    smooth = ops.guided_filter(ops.closing(lightness, 3), lightness, radius=15, eps=1e-4)
    return clamp(smooth, 1 / 255, 1)


def _adaptive_gain(illumination: Tensor) -> Tensor:
    """Eq. 7: 10 + (1 - mean) / mean."""
    return 9 + image_mean(illumination).reciprocal()


@formula(3, 3)
def _versions(
    illumination: Tensor, equalized: Tensor, gain: Setting, sigma: Setting
) -> tuple[Tensor, Tensor]:
    """The three versions of the illumination as channels, and their weights."""
    brightened = 2 / math.pi * torch.atan(gain * illumination)  # Eq. 6
    versions = joined(illumination, brightened, equalized)
    # Eqs. 8 to 11, where Eq. 9's colour factor cancels.
    return versions, gaussian(torch.square(versions - 0.5), sigma) * versions


def _weigh(*planes: Tensor, **settings: Any) -> tuple[Tensor, Tensor]:
    versions, weights = (x.unsqueeze(-3) for x in _versions(*planes, **settings))
    return versions, later_shares(weights)


@opaque(like=lambda image, *_: image[:, :2])
def _before_and_after(
    image: Tensor, gain: Setting | None, clip_limit: Setting, sigma: Setting, levels: int | None
) -> Tensor:
    """The illumination as it is, and as the fusion of its three versions, in two channels."""
    illumination = _illumination(image)
    if gain is None:
        gain = _adaptive_gain(illumination)
    equalized = equalize(illumination, 1 + 255 * clip_limit, _TILES)
    fused = blend_pyramids(_weigh, illumination, equalized, levels=levels, gain=gain, sigma=sigma)
    return torch.cat([illumination, fused], -3)


@formula()
def _reflectance(image: Tensor, illumination: Tensor) -> Tensor:
    return clamp(image / illumination, high=1)


@stage()
@formula()
def _relit(image: Tensor, before: Tensor, after: Tensor) -> Tensor:
    return _reflectance(image, before) * after  # Eq. 15


def _estimate(image: Tensor, *, gain: Setting | None, grey_world: bool) -> dict[str, Setting]:
    if gain is None:
        gain = _adaptive_gain(_illumination(ops.grey_world(image) if grey_world else image))
    return {"gain": gain}


@method
def illumination_fusion(
    image: Tensor,
    *,
    gain: Annotated[Setting | None, Real(0.1, 1000, optional=True, usual=15)] = None,
    clip_limit: Annotated[Setting, Real(0, 1)] = 0.01,
    sigma: Annotated[Setting, Real(0.1, 10)] = 0.25,
    levels: Levels = None,
    grey_world: bool = False,
    denoiser: Annotated[Denoiser | None, Hook()] = None,
    strength: Strength = 1.0,
    mask: Mask = None,
    validate_args: bool = True,
) -> Tensor:
    """Brighten a photo strongly and raise its local contrast.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        gain: How strongly the illumination is brightened, 0.1 to 1000; the paper's lambda. By
            default it is 9 + 1 / the mean illumination.
        clip_limit: How far CLAHE may raise the local contrast, 0 to 1, as MATLAB's ClipLimit.
        sigma: Width of the weight that favours mid-grey illumination, 0.1 to 10.
        levels: How many levels the pyramids have. The default is all that the size allows.
        grey_world: Whether to remove a colour cast first.
        denoiser: A function or module to apply to the `(B, 3, H, W)` reflectance.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it. It may
            be a map.
        mask: `(..., 1, H, W)` booleans, true where the picture is. Padding comes back unchanged.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> dark = torch.rand(2, 3, 32, 32) / 4
    >>> bright = ll.functional.illumination_fusion(dark, grey_world=True)
    >>> bool(bright.mean() > dark.mean())
    True
    """
    if grey_world:
        image = ops.grey_world(image)
    before, after = _before_and_after(image, gain, clip_limit, sigma, levels).split(1, -3)
    if denoiser is None:
        return finishing(_relit, image, before, after)
    reflectance = denoiser(_reflectance(image, before))
    if reflectance.shape != image.shape:
        raise ValueError(
            f"the denoiser must return the shape it was given, {tuple(image.shape)}, "
            f"got {tuple(reflectance.shape)}"
        )
    return reflectance * after


class IlluminationFusion(Method, function=illumination_fusion):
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
        super().__init__(locals())

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return self._forward(image, **overrides)

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `gain` that a call would use, one value per image."""
        return self._estimate(_estimate, image, **overrides)
