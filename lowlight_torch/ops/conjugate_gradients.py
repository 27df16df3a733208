"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), for each plane alone.

It departs from the textbook in taking a fixed number of steps, so that nothing is read back from
the device, and in the floors that guard the 0 / 0 of a plane that has converged.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lowlight_torch._runtime import materialize
from lowlight_torch.ops.products import less_product, plus_product

Operator = Callable[[Tensor], Tensor]


def conjugate_gradients(A: Operator, precondition: Operator, b: Tensor, iterations: int) -> Tensor:
    """The x of `A(x) = b`, starting from zero.

    `r` is the residual, `z` the preconditioned residual, and `p` the direction.
    """
    x, r = torch.zeros_like(b), b
    p = precondition(r)
    rho = _dot(r, p)
    for remaining in reversed(range(iterations)):
        Ap = A(p)
        alpha = _ratio(rho, _dot(p, Ap))
        x = plus_product(x, alpha, p)
        if remaining:
            r = less_product(r, alpha, Ap)
            z = precondition(r)
            last_rho, rho = rho, _dot(r, z)
            p = plus_product(z, _ratio(rho, last_rho), p)
    return x


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return materialize(a / b.clamp_min(torch.finfo(b.dtype).tiny))
