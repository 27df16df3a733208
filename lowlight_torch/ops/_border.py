"""Borders along one axis. Unlike reflection padding, these work at any size, and their backward
pass is deterministic on CUDA."""

import torch
from torch import Tensor

# Which pixels are copied before the first and after the last.
Border = tuple[list[int], list[int]]


def mirror(size: int, width: int) -> Border:
    """The border that mirrors a line without repeating its edge pixel."""

    def source(distance: int) -> int:
        if distance < size:
            return distance
        return abs(source(distance - size + 1) - size + 1) if size > 1 else 0

    inward = [source(distance) for distance in range(1, width + 1)]
    return inward[::-1], [size - 1 - index for index in inward]


def extend(x: Tensor, dim: int, border: Border) -> Tensor:
    """Add a border."""
    before, after = ([x.narrow(dim, index, 1) for index in side] for side in border)
    return torch.cat([*before, x, *after], dim)


def fold_(x: Tensor, dim: int, border: Border) -> Tensor:
    """The transpose of `extend`: add the border onto the pixels that it was copied from."""
    before, after = border
    size = x.shape[dim] - len(before) - len(after)
    inner = x.narrow(dim, len(before), size)
    for place, source in (*enumerate(before), *enumerate(after, len(before) + size)):
        inner.select(dim, source).add_(x.select(dim, place))
    return inner
