"""Bringing the highlights that a blend pushed past white back into range."""

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, clamp, require_fixed_size, stage
from lowlight_torch.ops._switches import smoothstep
from lowlight_torch.ops.color import channels, joined, lightest
from lowlight_torch.ops.pyramid import binomial_blur, full_depth, gaussian_pyramid, pyramid_up

# A highlight's peak overshoot, over its typical one.
_PEAK = 1.6
# A neighbourhood whose overshoot sums to less than this is hardly dimmed.
_NEGLIGIBLE = 0.03


def keep_highlights(fused: Tensor, exposures: Tensor, amount: Setting) -> Tensor:
    """Dim the highlights of an unclamped blend of `exposures`, until they fit under white.

    A small highlight keeps its contrast against surroundings that the blend has lifted, so it
    overshoots. It is divided by one plus a smooth envelope of the overshoot. Dividing all that
    lies under the envelope would leave a dark ring, so only those pixels are divided which the
    darkest exposure shows nearly as bright as the highlight.
    """
    if not isinstance(amount, Tensor) and amount == 0:
        return fused
    require_fixed_size(fused, "the neighbourhood of a highlight follows the size")
    darkest, moments = _overshoot(fused, exposures)
    pyramid = gaussian_pyramid(moments, max(4, full_depth(fused) - 4))
    nearby = binomial_blur(pyramid[-1])
    for level in reversed(pyramid[:-1]):
        nearby = pyramid_up(nearby, level.shape[-2:])
    return _dim(fused, darkest, nearby, floor=_NEGLIGIBLE / 4 ** (len(pyramid) - 1), amount=amount)


@stage()
def _overshoot(fused: Tensor, bracket: Tensor) -> tuple[Tensor, Tensor]:
    """The darkest exposure; and the overshoot, alone, times itself and times that exposure."""
    darkest = bracket.amax(-3, keepdim=True).amin(-4)
    return darkest, _moments(fused, darkest)


@formula(3)
def _moments(fused: Tensor, darkest: Tensor) -> Tensor:
    overshoot = torch.relu(lightest(fused) - 1)
    return joined(overshoot, overshoot * overshoot, overshoot * darkest)


@stage()
@formula()
def _dim(fused: Tensor, darkest: Tensor, nearby: Tensor, floor: float, amount: Setting) -> Tensor:
    mass, squares, levels = channels(nearby, 3)
    envelope = _PEAK * squares / (mass + floor)
    highlight = clamp(levels / clamp(mass, low=floor / 100), low=0.02)
    return fused / (1 + amount * envelope * smoothstep(darkest / highlight, 0.25, 0.75))
