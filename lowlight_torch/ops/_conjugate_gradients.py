"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), for each plane alone.

It departs from the textbook in the floors that guard the 0 / 0 of a plane that has converged.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch.ops._products import less_product, plus_product

Operator = Callable[[Tensor], Tensor]


class Stop(NamedTuple):
    """A plane is done when rho, its squared residual under the preconditioner, is small."""

    enough: Callable[[Tensor, int], Tensor]  # from the first rho, and the steps taken
    are_all_true: Callable[[Tensor], bool]


def conjugate_gradients(
    A: Operator, precondition: Operator, b: Tensor, iterations: int, stop: Stop | None = None
) -> Tensor:
    """The x of `A(x) = b`, starting from zero. A plane that is done stays as it is.

    `r` is the residual, `z` the preconditioned residual, and `p` the direction.
    """
    x, r = torch.zeros_like(b), b
    p = precondition(r)
    rho = _dot(r, p)
    first_rho, is_done = rho, None
    for step in range(1, iterations + 1):
        Ap = A(p)
        alpha = _ratio(rho, _dot(p, Ap))
        if is_done is not None:
            alpha = alpha.masked_fill(is_done, 0)
        x = plus_product(x, alpha, p)
        if step < iterations:
            r = less_product(r, alpha, Ap)
            z = precondition(r)
            last_rho, rho = rho, _dot(r, z)
            if stop:
                is_done = ~(rho > stop.enough(first_rho, step))  # A NaN is done too.
                if stop.are_all_true(is_done):
                    break
            p = plus_product(z, _ratio(rho, last_rho), p)
    return x


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return a / b.clamp_min(torch.finfo(b.dtype).tiny)
