"""Smooth switches, for decisions that must have a gradient and no cliff."""

import math

from torch import Tensor

from lowlight_torch._runtime import Setting, clip, nudged


def gate(x: Tensor, threshold: Setting) -> Tensor:
    """0 at zero, 1/2 at plus or minus `threshold`, and 1 far from zero."""
    squared = x.square()
    return squared / nudged(squared, threshold**2)


def ramp(x: Tensor, start: float, end: float) -> Tensor:
    """From exactly 0 at `start` to 1 at `end`, in either direction, with no corner at either."""
    return clip((x - start) * (math.pi / 2 / (end - start)), 0, math.pi / 2).sin().square()
