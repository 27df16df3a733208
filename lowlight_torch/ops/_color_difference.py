"""CIEDE2000, in the symbols of G. Sharma, W. Wu and E. N. Dalal's implementation notes (2005)."""

import math

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import clamp, exp, op, positive_power
from lowlight_torch.ops.color import as_rgb, channels, cielab_roots_of_rgb
from lowlight_torch.ops.tone import toed_power

_DEGREE = math.pi / 180
# The least chroma of an 8-bit colour other than grey is over twenty times this.
_CHROMA_TOE = 0.01


@op
def ciede2000(first: Tensor, second: Tensor) -> Tensor:
    """The difference at each pixel of two sRGB `(..., C, H, W)`, as `(..., H, W)`."""
    return _difference(as_rgb(first), as_rgb(second)).squeeze(-3)


@formula(1)
def _difference(first: Tensor, second: Tensor) -> Tensor:
    L1, a1, b1 = _cielab(first)
    L2, a2, b2 = _cielab(second)
    G = (1 - _vividness((_length(a1, b1) + _length(a2, b2)) / 2)) / 2
    C1, h1 = _polar((1 + G) * a1, b1)
    C2, h2 = _polar((1 + G) * a2, b2)

    turn = _in_one_turn(h2 - h1 + math.pi) - math.pi  # The short way round.
    L, C, h = (L1 + L2) / 2, (C1 + C2) / 2, _in_one_turn(h1 + turn / 2)
    T = (
        1
        - 0.17 * torch.cos(h - 30 * _DEGREE)
        + 0.24 * torch.cos(2 * h)
        + 0.32 * torch.cos(3 * h + 6 * _DEGREE)
        - 0.20 * torch.cos(4 * h - 63 * _DEGREE)
    )
    S_L = 1 + 0.015 * torch.square(L - 50) / torch.sqrt(20 + torch.square(L - 50))
    S_C, S_H = 1 + 0.045 * C, 1 + 0.015 * C * T
    rotation = 30 * _DEGREE * exp(torch.square((h / _DEGREE - 275) / 25), rate=-1)
    R_T = -2 * _vividness(C) * torch.sin(2 * rotation)

    lightness, chroma = (L2 - L1) / S_L, (C2 - C1) / S_C
    hue = 2 * _root(C1) * _root(C2) * torch.sin(turn / 2) / S_H
    squared = (
        torch.square(lightness) + torch.square(chroma) + torch.square(hue) + R_T * chroma * hue
    )
    return torch.sqrt(clamp(squared, low=1e-36))


def _in_one_turn(angle: Tensor) -> Tensor:
    return angle - math.tau * torch.floor(angle / math.tau)


def _cielab(image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    x, y, z = channels(cielab_roots_of_rgb(image), 3)
    return 116 * y - 16, 500 * (x - y), 200 * (y - z)


def _polar(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Chroma and hue. Grey has no hue, and gets zero."""
    return _length(a, b), torch.atan2(b, torch.where((a != 0) | (b != 0), a, 1.0))


def _length(a: Tensor, b: Tensor) -> Tensor:
    """The floor keeps the gradient finite at grey."""
    return torch.sqrt(clamp(a * a + b * b, low=1e-12))


def _root(C: Tensor) -> Tensor:
    """The square root, with a bounded slope at grey. That bounds the hue's slope, 1 / C, too."""
    return toed_power(C, 0.5, _CHROMA_TOE)


def _vividness(C: Tensor) -> Tensor:
    """sqrt(C^7 / (C^7 + 25^7))."""
    root = positive_power(C / 25, 3.5)
    return root * torch.rsqrt(root * root + 1)
