"""Telling each bracket's reference from its other exposures, without asking the device which."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._registration.flow import REACH, shift_costs
from lowlight_torch.ops._cells import CELL, cell_means
from lowlight_torch.ops._statistics import image_mean

_DARK = 0.5 / 255  # Under this level, frames are compared by their difference and not their ratio.
# A frame agrees with a burst if it differs from the central one by at most this many times what
# the typical frame does, or than the central one does from itself when moved by a pixel.
_TYPICAL_MISFITS = 3


class Roles:
    """The reference and the others of `(B, N, C, H, W)` brackets.

    `reference` is one index, or `(B,)`. By default it is the middle exposure by brightness, and of
    two middle ones the brighter, which has less noise.
    """

    def __init__(self, bracket: Tensor, reference: int | Tensor | None) -> None:
        self._places = torch.arange(bracket.shape[1], device=bracket.device)
        if isinstance(reference, int):
            reference = self._places.new_full(bracket.shape[:1], reference)
        self.reference = self._middle(bracket) if reference is None else reference
        self._others = self._places[:-1] + (self._places[:-1] >= self.reference[:, None]).long()
        self._starts = torch.arange(bracket.shape[0], device=bracket.device) * bracket.shape[1]

    def reference_of(self, x: Tensor) -> Tensor:
        """`(B, ...)` from `(B, N, ...)`."""
        return self._pick(x, self.reference)

    def others_of(self, x: Tensor) -> Tensor:
        """`(B, N - 1, ...)` from `(B, N, ...)`."""
        return self._pick(x, self._others.mT).transpose(0, 1)

    def each_other(self, x: Tensor) -> Iterator[Tensor]:
        """`others_of(x)`, one at a time, which holds less memory."""
        return (self._pick(x, index) for index in self._others.unbind(1))

    def join(self, reference: Tensor, others: Iterable[Tensor]) -> Tensor:
        """`(B, N, ...)` in the bracket's order, from a `(B, ...)` reference and each other."""
        shape = (reference.shape[0], self._places.shape[0], *reference.shape[1:])
        joined = reference.new_empty(shape[0] * shape[1], *shape[2:])
        joined[self._starts + self.reference] = reference
        for index, other in zip(self._others.unbind(1), others, strict=True):
            joined[self._starts + index] = other
        return joined.view(shape)

    def _pick(self, x: Tensor, index: Tensor) -> Tensor:
        picked = x.flatten(0, 1).index_select(0, (self._starts + index).flatten())
        return picked.reshape(*index.shape, *x.shape[2:])

    def _middle(self, bracket: Tensor) -> Tensor:
        means = ops.luma(image_mean(bracket.detach()).expand(-1, -1, 3, -1, -1)).flatten(1)
        own, other = means.unsqueeze(-1), means.unsqueeze(-2)
        earlier = self._places < self._places.unsqueeze(-1)
        ranks = ((other < own) | ((other == own) & earlier)).sum(-1)
        return (ranks == bracket.shape[1] // 2).long().argmax(-1)


def sharpest_that_agrees(greys: Tensor, thumbnails: Tensor) -> Tensor:
    """The `(B,)` references of bursts, given as `(B, N, 1, h, w)` greys of two sizes.

    A stray photo or a flash frame may well be the sharpest, and no other would be merged with it.
    """
    return _sharpness(greys, thumbnails).masked_fill(~_agree(thumbnails), -1).argmax(-1)


def _sharpness(greys: Tensor, thumbnails: Tensor) -> Tensor:
    """The detail at a scale where blur shows and noise is low, over the thumbnail's variance.

    A far darker frame counts as having half the typical variance, or it would win by its noise.
    """
    smooth = ops.box_filter(greys, 1)
    detail = (smooth - ops.box_filter(smooth, 1)).square().mean((-3, -2, -1))
    variance = (thumbnails - image_mean(thumbnails)).square().mean((-3, -2, -1)) + _DARK**2
    return detail / variance.maximum(_median(variance) / 2)


def _median(x: Tensor) -> Tensor:
    """Of each row. `torch.median` raises in deterministic mode."""
    return x.sort().values[:, x.shape[1] // 2, None]


def _agree(thumbnails: Tensor) -> Tensor:
    """Which frames show the scene, in the light, of the one that is closest to all the others."""
    logs = (thumbnails + _DARK).log()
    coarse = cell_means(logs, CELL).flatten(2)
    central = (coarse[:, None] - coarse[:, :, None]).abs().sum((-2, -1)).argmin(-1)
    roles = Roles(logs, central)
    fixed = roles.reference_of(logs)[:, None].expand_as(logs)
    costs = shift_costs(fixed.flatten(0, 1), logs.flatten(0, 1), REACH).unflatten(0, logs.shape[:2])
    best, own = costs.amin((-3, -2, -1)), roles.reference_of(costs)
    moved = own[:, 0, REACH, REACH + 1].maximum(own[:, 0, REACH + 1, REACH])
    return best <= (_median(best) + math.log(_TYPICAL_MISFITS)).maximum(moved[:, None])
