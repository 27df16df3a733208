"""The forward difference."""

from torch import Tensor


def difference(x: Tensor, dim: int, gap: int = 1) -> Tensor:
    """D x: along `dim`, the pixel `gap` further on less this one. It is `gap` shorter."""
    count = x.shape[dim] - gap
    return x.narrow(dim, gap, count) - x.narrow(dim, 0, count)
