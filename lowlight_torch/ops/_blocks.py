"""Means over square blocks, for statistics that need no more than a thumbnail."""

from torch import Tensor


def block_means(x: Tensor, side: int) -> Tensor:
    """The mean of each whole block of `(..., H, W)`; a shorter axis counts as one block.

    Averaging whole rows first makes this several times as fast as `avg_pool2d` on CPUs.
    """
    for dim in (-2, -1):
        length = min(side, x.shape[dim])
        count = x.shape[dim] // length
        x = x.narrow(dim, 0, count * length).unflatten(dim, (count, length)).mean(dim)
    return x
