"""BIMEF: fuse a photo with one synthetic longer exposure, weighted by its illumination.

Z. Ying, G. Li and W. Gao, "A Bio-Inspired Multi-Exposure Fusion Framework for Low-light Image
Enhancement", 2017.
"""

import math
from typing import Annotated, Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.function import method
from lowlight_torch._contract.masks import Mask
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.results import finishing
from lowlight_torch._contract.settings import Count, Real, Strength
from lowlight_torch._kernels import formula, kernel
from lowlight_torch._runtime import Setting, clamp, positive_power, stage
from lowlight_torch.ops._products import plus_product
from lowlight_torch.ops.tone import CAMERA_A, CAMERA_B, camera_curve, toed_power

_HIGHEST_RATIO = 7.0
_WHITE = 255
# A half, less enough that rounding does not decide whether a flat mid-grey is dark.
_DARK = 0.5 - 1e-4


@stage()
@formula()
def _fuse(P: Tensor, T: Tensor, gamma: Setting, beta: Setting, mu: Setting) -> Tensor:
    """The photo P, and its longer exposure g(P, k), weighted by the illumination T."""
    W = positive_power(clamp(T, low=1e-4), mu)  # Eq. 5; the floor bounds its slope at zero.
    g = beta * toed_power(P, gamma)
    return W * P + (1 - W) * g  # Eq. 4


def _best_ratio(image: Tensor, illumination: Tensor) -> Tensor:
    """The ratio that maximises the entropy of the dark pixels (Eqs. 17 to 21), or 1 without any.

    It is piecewise constant in the image, so it has no gradient.
    """
    return _search(_thumbnail(image.detach()), _thumbnail(illumination.detach()))


@kernel("ratio.search", extra=(_DARK, _HIGHEST_RATIO, CAMERA_A, CAMERA_B))
def _search(image: Tensor, illumination: Tensor) -> Tensor:
    dark = (illumination < _DARK).flatten(-2).to(image.dtype)
    count = dark.sum(-1, keepdim=True)
    # In logarithms, the geometric mean of the channels is a mean and the camera response a line.
    brightness = clamp(image, 1e-30, 1).flatten(-2).log().mean(-2, True)
    below_limit = brightness.nan_to_num() - CAMERA_B  # A NaN would index out of bounds.
    limit = torch.full_like(count, CAMERA_B + math.log(_WHITE))
    nearly_empty = count.new_full((count.shape[0], _WHITE + 2), 1e-20)
    # Each value is shared between the bins below and above it: hard bins make the entropy jagged.
    above = torch.arange(2, device=image.device).unsqueeze(-1)
    share = dark / count.clamp_min(1)
    at_level, per_level = F.pad(share, (0, 0, 0, 1)), torch.cat([-share, share], -2)

    def negative_entropy(ratio: Tensor) -> Tensor:
        # In levels, log g(B, k) = log 255 + b + (log B - b) k^a.
        exposed = clamp(plus_product(limit, below_limit, ratio**CAMERA_A).exp(), high=_WHITE)
        level = exposed.long()
        shares = plus_product(at_level, per_level, exposed - level)
        p = nearly_empty.scatter_add(-1, (level + above).flatten(1), shares.flatten(1))
        return (p * p.log()).sum(-1)[:, None, None]

    one = torch.ones_like(count)
    ratio = ops.golden_section_search(negative_entropy, one, _HIGHEST_RATIO)
    return torch.where(count > 0, ratio, one).unsqueeze(-1)


def _thumbnail(image: Tensor) -> Tensor:
    while max(image.shape[-2:]) > 1024:  # Halving first is quicker.
        image = ops.pyramid_down(image)
    return ops.resize(image, (50, 50))


def _estimate(
    image: Tensor, *, ratio: Setting | None, smoothness: Setting, iterations: int | None
) -> dict[str, Setting]:
    if ratio is None:
        ratio = _best_ratio(image, ops.estimate_illumination(image, smoothness, iterations))
    return {"ratio": ratio}


@method
def bimef(
    image: Tensor,
    *,
    ratio: Annotated[Setting | None, Real(1, 100, optional=True, usual=4, local=True)] = None,
    mu: Annotated[Setting, Real(0, 4)] = 0.5,
    smoothness: Annotated[Setting, Real(0, 10)] = 0.5,
    iterations: Annotated[int | None, Count(1, optional=True)] = None,
    strength: Strength = 1.0,
    mask: Mask = None,
    validate_args: bool = True,
) -> Tensor:
    """Brighten the dimly lit regions of a photo, and keep the order of its tones.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        ratio: How many times as long the virtual exposure is as the real one, 1 to 100. By default,
            the value in [1, 7] that gives the dark pixels the most entropy. It may be a map.
        mu: How far the enhancement reaches into well-lit regions, 0 (nowhere) to 4.
        smoothness: How smooth the illumination map is, 0 to 10; the paper's lambda.
        iterations: How many steps the illumination's solver takes. By default, until it has
            converged.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it. It may
            be a map.
        mask: `(..., 1, H, W)` booleans, true where the picture is. Padding comes back unchanged.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> dark = torch.rand(2, 3, 32, 32) / 4
    >>> bright = ll.functional.bimef(dark, ratio=torch.tensor([3.0, 6.0]))
    >>> bool(bright.mean() > dark.mean())
    True
    """
    illumination = ops.estimate_illumination(image, smoothness, iterations)
    if ratio is None:
        ratio = _best_ratio(image, illumination)
    gamma, beta = camera_curve(ratio)
    return finishing(_fuse, image, illumination, gamma=gamma, beta=beta, mu=mu)


class BIMEF(Method, function=bimef):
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
        super().__init__(locals())

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return self._forward(image, **overrides)

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The `ratio` that a call would use, one value per image."""
        return self._estimate(_estimate, image, **overrides)
