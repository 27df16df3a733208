"""CIEDE2000, in the symbols of G. Sharma, W. Wu and E. N. Dalal's implementation notes (2005)."""

import math

import torch
from torch import Tensor

from lowlight_torch._runtime import op
from lowlight_torch.ops.color import cielab_roots
from lowlight_torch.ops.tone import toed_power

_DEGREE = math.pi / 180
# The least chroma of an 8-bit colour other than grey is over twenty times this.
_CHROMA_TOE = 0.01


@op
def ciede2000(first: Tensor, second: Tensor) -> Tensor:
    """The difference at each pixel of two sRGB `(..., C, H, W)`, as `(..., H, W)`."""
    (L1, a1, b1), (L2, a2, b2) = _cielab(first), _cielab(second)
    G = (1 - _vividness((_length(a1, b1) + _length(a2, b2)) / 2)) / 2
    (C1, h1), (C2, h2) = _polar((1 + G) * a1, b1), _polar((1 + G) * a2, b2)

    turn = (h2 - h1 + math.pi) % math.tau - math.pi  # The short way round.
    L, C, h = (L1 + L2) / 2, (C1 + C2) / 2, (h1 + turn / 2) % math.tau
    T = (
        1
        - 0.17 * torch.cos(h - 30 * _DEGREE)
        + 0.24 * torch.cos(2 * h)
        + 0.32 * torch.cos(3 * h + 6 * _DEGREE)
        - 0.20 * torch.cos(4 * h - 63 * _DEGREE)
    )
    S_L = 1 + 0.015 * (L - 50) ** 2 / torch.sqrt(20 + (L - 50) ** 2)
    S_C, S_H = 1 + 0.045 * C, 1 + 0.015 * C * T
    rotation = 30 * _DEGREE * torch.exp(-(((h / _DEGREE - 275) / 25) ** 2))
    R_T = -2 * _vividness(C) * torch.sin(2 * rotation)

    lightness, chroma = (L2 - L1) / S_L, (C2 - C1) / S_C
    hue = 2 * _root(C1) * _root(C2) * torch.sin(turn / 2) / S_H
    squared = lightness**2 + chroma**2 + hue**2 + R_T * chroma * hue
    return squared.clamp_min(torch.finfo(squared.dtype).tiny).sqrt()


def _cielab(image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    x, y, z = cielab_roots(image).unbind(-3)
    return 116 * y - 16, 500 * (x - y), 200 * (y - z)


def _polar(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Chroma and hue. Grey has no hue, and gets zero."""
    return _length(a, b), torch.atan2(b, a.where((a != 0) | (b != 0), 1))


def _length(a: Tensor, b: Tensor) -> Tensor:
    """The floor keeps the gradient finite at grey."""
    return (a * a + b * b).clamp_min(1e-12).sqrt()


def _root(C: Tensor) -> Tensor:
    """The square root, with a bounded slope at grey. That bounds the hue's slope, 1 / C, too."""
    return toed_power(C, 0.5, _CHROMA_TOE)


def _vividness(C: Tensor) -> Tensor:
    return C**3.5 / torch.sqrt(C**7 + 25.0**7)
