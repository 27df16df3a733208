"""Telling each bracket's reference from its other exposures, without asking the device which."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch.ops.statistics import image_mean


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
