"""The scene's illumination, as an edge-preserving smoothing of its brightest channel."""

import math
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import (
    Setting,
    clamp_keeping_gradient,
    extended,
    op,
    opaque,
    require_fixed_size,
    stage,
    with_gradient_rule,
)
from lowlight_torch.ops.conjugate_gradients import conjugate_gradients
from lowlight_torch.ops.differences import difference
from lowlight_torch.ops.multigrid import (
    AROUND,
    around,
    hierarchy,
    linked_sum,
    neighbours,
    precondition,
)
from lowlight_torch.ops.resampling import resize

# Of iterations times grids. The compiler takes seconds for each, and LIME has hundreds.
_MOST_UNROLLED = 100


@op
def estimate_illumination(
    image: Tensor, smoothness: Setting = 0.5, iterations: int | None = None
) -> Tensor:
    """The illumination map of Ying, Li and Gao (2017), solved at half size.

    Args:
        image: `(..., C, H, W)` in [0, 1].
        smoothness: The paper's lambda. A tensor broadcasts against the image.
        iterations: How many steps `solve_illumination` takes. The default is 6, or 32 in float64.

    Returns:
        `(..., 1, H, W)` in [0, 1].
    """
    require_fixed_size(image, "the illumination's solver and resizing are built for one size")
    height, width = image.shape[-2:]
    lightness = resize(image.amax(-3, keepdim=True), ((height + 1) // 2, (width + 1) // 2))
    horizontal, vertical = (smoothness * links for links in illumination_links(lightness))
    if iterations is None:
        iterations = 32 if image.dtype == torch.float64 else 6
    # These links smooth over tens of pixels, so still coarser grids would gain nothing.
    solved = _checked_solve(lightness, horizontal, vertical, iterations, most_halvings=5)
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
    return _links(lightness)


@stage(halo=None)
def _links(lightness: Tensor) -> tuple[Tensor, Tensor]:
    def links(dim: int) -> Tensor:
        # The differences telescope: their sum over five pixels is one difference across five.
        wide = difference(extended(lightness, dim, before=[0, 0], after=[-1, -1]), dim, gap=5)
        return torch.reciprocal((wide * difference(lightness, dim)).abs() + 1e-3)

    return links(-1), links(-2)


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
        iterations: A fixed count, so nothing is read back from the device. The default is 11, or
            32 in float64, and suits the links of `illumination_links`. LIME's, which span six
            orders of magnitude, need 25 to 40. `illumination_residual` tells how far it got.
    """
    if iterations is None:
        iterations = 32 if target.dtype == torch.float64 else 11
    return _checked_solve(target, horizontal, vertical, iterations)


def _checked_solve(
    target: Tensor, horizontal: Tensor, vertical: Tensor, iterations: int, most_halvings: int = 64
) -> Tensor:
    require_fixed_size(target, "the solver's grids are built for one size")
    height, width = target.shape[-2:]
    if (*horizontal.shape[-2:], *vertical.shape[-2:]) != (height, width - 1, height - 1, width):
        raise ValueError(
            f"a {height}x{width} target needs {height}x{width - 1} horizontal and "
            f"{height - 1}x{width} vertical links, got {tuple(horizontal.shape[-2:])} and "
            f"{tuple(vertical.shape[-2:])}"
        )
    if iterations < 1:
        raise ValueError(f"iterations must be at least 1, got {iterations}")
    planes = torch.broadcast_shapes(*(x.shape[:-2] for x in (target, horizontal, vertical)))
    b, across, down = (x.expand(*planes, -1, -1) for x in (target, horizontal, vertical))
    to_one_pixel = (max(int(height), int(width)) - 1).bit_length()
    return _solve(b, across, down, iterations, min(to_one_pixel, most_halvings))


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
    across = F.pad(horizontal * difference(solution, -1), (1, 1))
    down = F.pad(vertical * difference(solution, -2), (0, 0, 1, 1))
    error = solution - difference(across, -1) - difference(down, -2) - target
    size = torch.linalg.matrix_norm(target).clamp_min(torch.finfo(target.dtype).tiny)
    return torch.linalg.matrix_norm(error) / size


@stage(halo=1, compiled_on=("accelerator",))
def _times(x: Tensor, links: Tensor) -> Tensor:
    """A x, for A = I + the sum over axes of D^T diag(links) D, which is never formed.

    The differences come first: beside links of 100,000, float32 would lose the identity.
    """
    return x + linked_sum(links, x - neighbours(x, AROUND))


def _solution(
    b: Tensor, horizontal: Tensor, vertical: Tensor, iterations: int, halvings: int
) -> Tensor:
    """The x of A x = b, for each plane."""
    shape, planes = b.shape, (math.prod(b.shape[:-2]), 1, 1, *b.shape[-2:])
    right, down = F.pad(horizontal, (0, 1)), F.pad(vertical, (0, 0, 0, 1))
    b, links = b.reshape(planes), around(right.reshape(planes), down.reshape(planes))
    grids, mass = hierarchy(links, halvings, is_brief=iterations < 8)
    nearly_inverse = partial(precondition, grids=grids, coarsest_mass=mass)
    # Scaled to size one, a faint gradient is solved as exactly as a bright image.
    scale = torch.linalg.vector_norm(b, math.inf, (-2, -1), True)
    scale = scale.clamp_min(torch.finfo(b.dtype).tiny)
    x = conjugate_gradients(lambda x: _times(x, links), nearly_inverse, b / scale, iterations)
    return (x * scale).reshape(shape)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, horizontal, vertical, *ctx.counts = inputs
    ctx.save_for_backward(output, horizontal, vertical)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """From A t = b follows dt = A^-1 (db - dA t). A is symmetric, so with u = A^-1 grad, b gets u
    and each link gets -(D u)(D t). Every step is differentiable, so higher derivatives hold too.
    """
    solution, horizontal, vertical = ctx.saved_tensors
    u = _solution_with_rule(grad, horizontal, vertical, *ctx.counts)
    return u, *(-difference(u, dim) * difference(solution, dim) for dim in (-1, -2)), None, None


_solution_with_rule = with_gradient_rule(_solution, _save, _backward)


@opaque(like=lambda b, *_: b, is_long=lambda *given: math.prod(given[-2:]) > _MOST_UNROLLED)
def _solve(
    b: Tensor, horizontal: Tensor, vertical: Tensor, iterations: int, halvings: int
) -> Tensor:
    return _solution_with_rule(b, horizontal, vertical, iterations, halvings)
