"""Smooth switches, for decisions that must have a gradient and no cliff."""

import math

import torch
from torch import Tensor

from lowlight_torch._runtime import Setting, add_eps, clamp, exp


def fourth_power(x: Tensor) -> Tensor:
    return torch.square(torch.square(x))


def gaussian(squared_distance: Tensor, sigma: Setting) -> Tensor:
    """exp(-d^2 / (2 sigma^2)), given d^2."""
    return exp(squared_distance, rate=-1 / (2 * sigma * sigma))


def gate(x: Tensor, threshold: Setting) -> Tensor:
    """0 at zero, 1/2 at plus or minus `threshold`, and 1 far from zero."""
    squared = torch.square(x)
    return squared / add_eps(squared, threshold * threshold)


def smoothstep(x: Tensor, start: float, end: float) -> Tensor:
    """The cubic that goes from 0 at `start` to 1 at `end`, in either direction."""
    t = clamp((x - start) / (end - start), 0, 1)
    return t * t * (3 - 2 * t)


def ramp(x: Tensor, start: float, end: float) -> Tensor:
    """The squared sine that goes from 0 at `start` to 1 at `end`, in either direction."""
    angle = clamp((x - start) * (math.pi / 2 / (end - start)), 0, math.pi / 2)
    return torch.square(torch.sin(angle))
