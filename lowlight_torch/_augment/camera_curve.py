"""A camera's tone curve: crushed shadows, and then an S-curve."""

from collections.abc import Callable

import torch
from torch import Tensor

from lowlight_torch._contract.boundary import per_image
from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, clamp, positive_power
from lowlight_torch.ops.tone import TOE

_PIVOT = 0.25  # the tone that the S-curve keeps
_PIECES = 4096


@formula()
def toned(x: Tensor, crush: Tensor, contrast: Setting) -> Tensor:
    return _steepened(_crushed(x, crush), contrast)


def _crushed(x: Tensor, level: Tensor) -> Tensor:
    """`level` taken off, with a toe in place of a corner, so that no dark picture is wiped out."""
    softness = level * level + 1e-12
    scale = 1 / (1 - level * torch.rsqrt(1 + softness))  # White stays white.
    return x * (scale - scale * level * torch.rsqrt(x * x + softness))


def _steepened(x: Tensor, slope: Setting) -> Tensor:
    """An S-curve through black, the pivot and white, with that slope at the pivot.

    It raises the odds, (1 - x) / x over those of the pivot, to the power `slope`. Near black and
    white it has the toe of `ops.power`.
    """
    rest = 1 - x
    odds = clamp(rest, low=TOE * (1 - _PIVOT)) / clamp(x, low=TOE * _PIVOT)
    return x / (x + rest * positive_power(odds * (_PIVOT / (1 - _PIVOT)), slope - 1))


def tabulated(curve: Callable[[Tensor], Tensor], like: Tensor) -> Callable[[Tensor], Tensor]:
    """Each image's `curve` on [0, 1], as straight pieces. On a CPU, that takes half the time."""
    knots = torch.arange(_PIECES + 1, dtype=like.dtype, device=like.device) / _PIECES
    values = curve(knots + per_image(0.0, like))
    slopes = values.diff(append=values[..., -1:]) * _PIECES
    slopes, intercepts = slopes.flatten(), (values - slopes * knots).flatten()
    starts = torch.arange(len(like), dtype=torch.int32, device=like.device) * len(knots)

    def look_up(x: Tensor) -> Tensor:
        pieces = (x * _PIECES).int().clamp_(0, _PIECES).add_(starts.view(-1, 1, 1, 1)).flatten()
        line = intercepts.index_select(0, pieces).view(x.shape)
        return line.addcmul_(slopes.index_select(0, pieces).view(x.shape), x)

    return look_up
