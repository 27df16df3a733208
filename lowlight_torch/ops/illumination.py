"""The scene's illumination, as an edge-preserving smoothing of its brightest channel."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._kernels import formula, kernel
from lowlight_torch._runtime import (
    Setting,
    clamp_keeping_gradient,
    op,
    opaque,
    require_fixed_size,
    save_tensors,
    stage,
    watching,
    with_gradient_rule,
)
from lowlight_torch.ops._borders import extended
from lowlight_torch.ops._conjugate_gradients import Stop, conjugate_gradients
from lowlight_torch.ops._differences import difference
from lowlight_torch.ops._multigrid import (
    AROUND,
    four_links,
    hierarchy,
    linked_sum,
    neighbours,
    precondition,
)
from lowlight_torch.ops.resampling import resize

_MOST_ITERATIONS = 400
_BRIEF = 7  # iterations, at most
# The residual of a large plane counts as at most that of so many white pixels. Otherwise one that
# is easy for the most part would stop before its one hard corner is solved.
_MOST_RHO = 1e4
_ROUNDING = 10**7  # A residual that is so many times smaller holds nothing else.


class Default(NamedTuple):
    """How far a solve goes if it is given no `iterations`."""

    reduction: int  # how many times smaller its residual must become
    # The count where it cannot stop, as in an exported graph. Elsewhere it stops sooner only when
    # rounding is all that is left, so the two agree on what that count solves.
    iterations: int


def default_for(x: Tensor, single: Default, iterations_in_float64: int = 32) -> Default:
    return Default(10**10, iterations_in_float64) if x.dtype == torch.float64 else single


@op
def estimate_illumination(
    image: Tensor, smoothness: Setting = 0.5, iterations: int | None = None
) -> Tensor:
    """The illumination map of Ying, Li and Gao (2017), solved at half size.

    Args:
        image: `(..., C, H, W)` in [0, 1].
        smoothness: The paper's lambda. A tensor broadcasts against the image.
        iterations: How many steps `solve_illumination` takes. By default, until it has converged.

    Returns:
        `(..., 1, H, W)` in [0, 1].
    """
    require_fixed_size(image, "the illumination's solver and resizing are built for one size")
    height, width = image.shape[-2:]
    lightness = resize(image.amax(-3, keepdim=True), ((height + 1) // 2, (width + 1) // 2))
    default = default_for(image, Default(reduction=2000, iterations=6))
    # These links smooth over tens of pixels, so still coarser grids would gain nothing.
    solved = solve(lightness, *_links(lightness, smoothness), iterations, default, most_halvings=5)
    return clamp_keeping_gradient(resize(solved, (height, width)))


@op
def illumination_links(lightness: Tensor) -> tuple[Tensor, Tensor]:
    """How firmly to tie neighbours: up to 1000 in texture and flat regions, little across edges.

    A link is 1 / (|sum of d over five pixels| |d| + 0.001), d being the forward difference.

    Args:
        lightness: `(..., H, W)`, such as a photo's largest channel.

    Returns:
        The horizontal links, `(..., H, W - 1)`, and the vertical ones, `(..., H - 1, W)`.
    """
    return _links(lightness, 1.0)


def _links(lightness: Tensor, smoothness: Setting) -> tuple[Tensor, Tensor]:
    def links(dim: int) -> Tensor:
        # The differences telescope: their sum over five pixels is one difference across five.
        wide = difference(extended(lightness, dim, before=[0, 0], after=[-1, -1]), dim, gap=5)
        return _link(difference(lightness, dim), wide, smoothness)

    return links(-1), links(-2)


@formula()
def _link(d: Tensor, wide: Tensor, smoothness: Setting) -> Tensor:
    return smoothness / (torch.abs(wide * d) + 1e-3)


@op
def solve_illumination(
    target: Tensor, horizontal: Tensor, vertical: Tensor, iterations: int | None = None
) -> Tensor:
    """The t that minimises |t - target|^2 + the sum over links of link * (difference of t)^2.

    Each plane is solved alone, by conjugate gradients under a multigrid preconditioner. The
    gradient is implicit: it takes one more solve, and stores no iteration.

    Args:
        target: `(..., H, W)`.
        horizontal: `(..., H, W - 1)` links, not negative.
        vertical: `(..., H - 1, W)` links, not negative.
        iterations: A fixed count. By default each plane goes on until its residual is 7,000 times
            smaller, for at most 400 steps. A graph that cannot stop, such as an exported one, takes
            11, or 32 in float64. `illumination_residual` tells how far it got.
    """
    default = default_for(target, Default(reduction=7000, iterations=11))
    return solve(target, horizontal, vertical, iterations, default)


def solve(
    target: Tensor,
    horizontal: Tensor,
    vertical: Tensor,
    iterations: int | None,
    default: Default,
    most_halvings: int = 64,
) -> Tensor:
    """`solve_illumination`, with the caller's own default."""
    require_fixed_size(target, "the solver's grids are built for one size")
    height, width = target.shape[-2:]
    if (*horizontal.shape[-2:], *vertical.shape[-2:]) != (height, width - 1, height - 1, width):
        raise ValueError(
            f"a {height}x{width} target needs {height}x{width - 1} horizontal and "
            f"{height - 1}x{width} vertical links, got {tuple(horizontal.shape[-2:])} and "
            f"{tuple(vertical.shape[-2:])}"
        )
    reduction, iterations = default if iterations is None else (0, iterations)
    if iterations < 1:
        raise ValueError(f"iterations must be at least 1, got {iterations}")
    planes = torch.broadcast_shapes(*(x.shape[:-2] for x in (target, horizontal, vertical)))
    b, across, down = (x.expand(*planes, -1, -1) for x in (target, horizontal, vertical))
    to_one_pixel = (max(int(height), int(width)) - 1).bit_length()
    return _solve(b, across, down, iterations, min(to_one_pixel, most_halvings), reduction)


@op
def illumination_residual(
    solution: Tensor, target: Tensor, horizontal: Tensor, vertical: Tensor
) -> Tensor:
    """|A solution - target| / |target| for each plane, A being `solve_illumination`'s matrix.

    Args:
        solution: `(..., H, W)`, what `solve_illumination` returned.
        target: The target that it was given.
        horizontal: The horizontal links that it was given.
        vertical: The vertical ones.
    """
    error = solution + _pull(solution, horizontal, vertical) - target
    size = torch.linalg.matrix_norm(target).clamp_min(torch.finfo(target.dtype).tiny)
    return torch.linalg.matrix_norm(error) / size


def _pull(x: Tensor, horizontal: Tensor, vertical: Tensor) -> Tensor:
    """(A - I) x."""
    across = F.pad(horizontal * difference(x, -1), (1, 1))
    down = F.pad(vertical * difference(x, -2), (0, 0, 1, 1))
    return -difference(across, -1) - difference(down, -2)


@stage(halo=1)
def _times(x: Tensor, links: Tensor) -> Tensor:
    """A x, for A = I + the sum over axes of D^T diag(links) D, which is never formed.

    The differences come first: beside links of 100,000, float32 would lose the identity.
    """
    return x + linked_sum(links, x - neighbours(x, AROUND))


@kernel("solver.solve", extra=(_MOST_ITERATIONS, _MOST_RHO, _ROUNDING, _BRIEF))
@opaque(like=lambda b, *_: b, is_long=True)
def _solution(
    b: Tensor, horizontal: Tensor, vertical: Tensor, iterations: int, halvings: int, reduction: int
) -> Tensor:
    """The x of A x = b, for each plane. Given a `reduction`, it stops on that if it can."""

    def enough(first_rho: Tensor, steps: int) -> Tensor:
        times = reduction if steps >= iterations else max(reduction, _ROUNDING)
        return first_rho.clamp_max(_MOST_RHO) * times**-2

    are_all_true = watching(b) if reduction else None
    most, stop = (
        (_MOST_ITERATIONS, Stop(enough, are_all_true)) if are_all_true else (iterations, None)
    )
    shape, planes = b.shape, (math.prod(b.shape[:-2]), 1, 1, *b.shape[-2:])
    right, down = F.pad(horizontal, (0, 1)), F.pad(vertical, (0, 0, 0, 1))
    b, links = b.reshape(planes), four_links(right.reshape(planes), down.reshape(planes))
    grids, mass = hierarchy(links, halvings, is_brief=iterations <= _BRIEF)
    nearly_inverse = partial(precondition, grids=grids, coarsest_mass=mass)
    # Scaled to size one, a faint gradient is solved as exactly as a bright image.
    scale = torch.linalg.vector_norm(b, math.inf, (-2, -1), True)
    scale = scale.clamp_min(torch.finfo(b.dtype).tiny)
    x = conjugate_gradients(lambda x: _times(x, links), nearly_inverse, b / scale, most, stop)
    return (x * scale).reshape(shape)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, horizontal, vertical, *ctx.counts = inputs
    save_tensors(ctx, output, horizontal, vertical)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """From A t = b follows dt = A^-1 (db - dA t). A is symmetric, so with u = A^-1 grad, b gets u
    and each link gets -(D u)(D t). Every step is differentiable, so higher derivatives hold too.
    """
    solution, horizontal, vertical = ctx.saved_tensors
    u = _solution_with_rule(grad, horizontal, vertical, *ctx.counts)
    links = (-difference(u, dim) * difference(solution, dim) for dim in (-1, -2))
    return u, *links, *[None] * len(ctx.counts)


def _jvp(ctx: Any, db: Tensor, d_horizontal: Tensor, d_vertical: Tensor, *_: None) -> Tensor:
    solution, horizontal, vertical = ctx.saved_tensors
    change = db - _pull(solution, d_horizontal, d_vertical)
    return _solution_with_rule(change, horizontal, vertical, *ctx.counts)


_solution_with_rule = with_gradient_rule(_solution, _save, _backward, _jvp)


@opaque(like=lambda b, *_: b)
def _solve(b: Tensor, horizontal: Tensor, vertical: Tensor, *counts: int) -> Tensor:
    return _solution_with_rule(b, horizontal, vertical, *counts)
