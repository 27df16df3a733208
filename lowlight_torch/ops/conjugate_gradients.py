"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), for each plane alone.

It departs from the textbook in taking a fixed number of steps, so that nothing is read back from
the device, and in the floors that guard the 0 / 0 of a plane that has converged.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lowlight_torch._runtime import materialize, stage


def conjugate_gradients(
    times: Callable[..., Tensor],
    A: Sequence[Tensor],
    precondition: Callable[[Tensor], Tensor],
    b: Tensor,
    start: Tensor | None,
    iterations: int,
) -> Tensor:
    """Solve `times(x, *A) = b`, from `start` or else from zero."""
    p, rho = torch.zeros_like(b), torch.ones_like(b[..., :1, :1])
    x, r = (torch.zeros_like(b), b) if start is None else (start, b - times(start, *A))
    for _ in range(iterations):
        x, r, p, rho = _iteration(x, r, p, rho, precondition(r), *A, times=times)
    return x


@stage(halo=None)
def _iteration(
    x: Tensor, r: Tensor, p: Tensor, last_rho: Tensor, z: Tensor, *A: Tensor, times: Callable
) -> tuple[Tensor, ...]:
    """`r` is the residual, `z` the preconditioned residual, and `p` the direction."""
    rho = _dot(r, z)
    p = _moved(z, _ratio(rho, last_rho), p)
    Ap = times(p, *A)
    alpha = _ratio(rho, _dot(p, Ap))
    return _moved(x, alpha, p), _moved(r, alpha, Ap, sign=-1), p, rho


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    return materialize(a / b.clamp_min(torch.finfo(b.dtype).tiny))


def _moved(x: Tensor, length: Tensor, direction: Tensor, sign: int = 1) -> Tensor:
    """x + length * direction, or the other way."""
    return torch.addcmul(x, direction, length, value=sign)
