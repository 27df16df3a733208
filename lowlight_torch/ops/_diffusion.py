"""Perona and Malik's diffusion between pixels that lie a gap apart, one axis at a time."""

from functools import partial

import torch
from torch import Tensor

from lowlight_torch._kernels import kernel
from lowlight_torch._runtime import add_eps, linear, padded
from lowlight_torch.ops._differences import difference
from lowlight_torch.ops.quality import channel_squares

# The share of a small step that one round moves; above 1/2 it would overshoot.
_RATE = 0.265


def is_map(x: Tensor) -> bool:
    return any(side != 1 for side in x.shape[-2:])


def likeness(squared_step: Tensor, tolerance: Tensor) -> Tensor:
    """1 for no step, 1/4 where its square is `tolerance`, and soon 0."""
    return torch.square(tolerance / (add_eps(tolerance, 1e-12) + squared_step))


def _suits_kernel(planes: Tensor, variance: Tensor, *_: object) -> bool:
    """Whether the variance broadcasts against each plane."""
    pairs = zip(variance.shape[::-1], planes[..., :1, :, :].shape[::-1], strict=False)
    return variance.ndim <= planes.ndim and all(own in (1, size) for own, size in pairs)


@kernel("diffusion.diffused", suits=_suits_kernel, extra=(_RATE, likeness))
def diffused(planes: Tensor, variance: Tensor, edge: float, gap: int) -> Tensor:
    """One round, in which steps of over `edge` standard deviations stay, in all planes alike.

    What one pixel gains its neighbour loses, so the mean stays, and the border needs no rule.
    """
    tolerance = variance * edge**2
    for dim in (-2, -1):
        if planes.shape[dim] > gap:
            step = steps(planes, dim, gap)
            flow = step * likeness(channel_squares(step), _between(tolerance, dim, gap))
            planes = torch.add(planes, _outflow(flow, dim, gap), alpha=-_RATE)
    return planes


def _between(tolerance: Tensor, dim: int, gap: int) -> Tensor:
    """For each pair of pixels the lesser one, so that a pixel without noise stays as it is."""
    if not is_map(tolerance):
        return tolerance
    count = tolerance.shape[dim] - gap
    return torch.minimum(tolerance.narrow(dim, 0, count), tolerance.narrow(dim, gap, count))


def steps(x: Tensor, dim: int, gap: int) -> Tensor:
    """`difference`, with its transpose for a gradient, which is quicker than that of two slices."""
    return linear(x, *(partial(f, dim=dim, gap=gap) for f in (difference, _transposed_difference)))


def _outflow(flow: Tensor, dim: int, gap: int) -> Tensor:
    """What each pixel loses if `flow` runs towards the start."""
    maps = _transposed_difference, difference
    return linear(flow, *(partial(f, dim=dim, gap=gap) for f in maps))


def _transposed_difference(flow: Tensor, dim: int, gap: int) -> Tensor:
    flow, length = padded(flow, dim, gap), flow.shape[dim] + gap
    return flow.narrow(dim, 0, length) - flow.narrow(dim, gap, length)
