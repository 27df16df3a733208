"""Box and guided filters on `(..., H, W)`. Windows shrink at the border, where kornia's pad."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import Setting, add_eps, clamp, on_planes, op, stage, stencil
from lowlight_torch.ops.products import less_product
from lowlight_torch.ops.statistics import image_mean, row_means


@stencil
def _box_mean(x: Tensor, radius: int) -> Tensor:
    def pool(planes: Tensor, rows: int, columns: int) -> Tensor:
        window = (2 * rows + 1, 2 * columns + 1)
        return F.avg_pool2d(planes, window, 1, (rows, columns), count_include_pad=False)

    if radius <= 1:
        return on_planes(x, lambda planes: pool(planes, radius, radius))
    return on_planes(x, lambda planes: pool(pool(planes, radius, 0), 0, radius))


@op
def box_filter(image: Tensor, radius: int) -> Tensor:
    """The mean over the part of a square window that lies in the image.

    Args:
        image: `(..., H, W)`; each plane is taken alone.
        radius: How many pixels the window reaches to each side.

    >>> ll.ops.box_filter(torch.tensor([[0.0, 3.0, 6.0]]), 1)
    tensor([[1.5000, 3.0000, 4.5000]])
    """
    _check_radius(radius)
    return _box_mean(image, radius)


@op
def guided_filter(image: Tensor, guide: Tensor, radius: int, eps: Setting) -> Tensor:
    """Smooth `image` except across the edges of `guide` (He, Sun and Tang, 2013).

    Args:
        image: `(..., H, W)`; each plane is taken alone.
        guide: The planes whose edges to keep. They broadcast against `image`, and may be `image`
            itself.
        radius: How many pixels the window reaches to each side.
        eps: Where the guide's variance in a window is well above this, the window holds an edge.
    """
    _check_radius(radius)
    return _guided(image, guide, radius=radius, eps=eps)


@stage(halo=lambda radius, **_: 2 * radius)
def _guided(image: Tensor, guide: Tensor, *, radius: int, eps: Setting) -> Tensor:
    guide_mean, variance = _mean_and_variance(guide, radius)
    mean, covariance = _mean_and_covariance(image, guide, guide_mean, radius)
    slope = covariance / add_eps(variance.relu(), eps)
    return _apply_models(slope, mean, guide, guide_mean, radius)


@op
def gradient_guided_filter(
    image: Tensor, guide: Tensor, radius: int = 4, eps: Setting = 1 / 1024
) -> Tensor:
    """The gradient-domain guided filter (Kou, Chen, Wen and Li, 2015), which halos less.

    Like `guided_filter`, but it regularises less at the guide's edges, and pulls the slope there
    towards one rather than zero.

    Args:
        image: `(..., H, W)`; each plane is taken alone.
        guide: The planes whose edges to keep. They broadcast against `image`, and may be `image`
            itself.
        radius: How many pixels the window reaches to each side.
        eps: How strongly to smooth; the paper's lambda.
    """
    _check_radius(radius)
    *planes, means, harmonics, minima = _edge_measures(guide, radius=radius)
    typical = image_mean(means)
    return _gradient_guided(
        image,
        guide,
        *planes,
        radius=radius,
        typical=typical,
        steepness=4 / (typical - minima.amin(-2, keepdim=True)).clamp_min(1e-12),
        scale=eps / image_mean(harmonics),
    )


@stage(halo=lambda radius: max(radius, 1))
def _edge_measures(guide: Tensor, *, radius: int) -> tuple[Tensor, ...]:
    """The guide's local mean and variance, the paper's chi, and chi's statistics for each row."""
    mean, variance = _mean_and_variance(guide, radius)
    fine_variance = _mean_and_variance(guide, 1)[1]
    # The epsilon is that of the paper's Gamma, and cancels everywhere else.
    chi = clamp(fine_variance.relu() * variance, low=1e-16).sqrt() + 1e-6
    statistics = row_means(chi), row_means(chi.reciprocal()), chi.amin(-1, keepdim=True)
    return mean, variance, chi, *statistics


@stage(halo=lambda radius, **_: 2 * radius)
def _gradient_guided(
    image: Tensor,
    guide: Tensor,
    guide_mean: Tensor,
    variance: Tensor,
    chi: Tensor,
    *,
    radius: int,
    typical: Tensor,
    steepness: Tensor,
    scale: Tensor,
) -> Tensor:
    mean, covariance = _mean_and_covariance(image, guide, guide_mean, radius)
    damping = scale / chi  # The paper's lambda / Gamma.
    edge = torch.sigmoid((chi - typical) * steepness)
    slope = (covariance + edge * damping) / (variance + damping)
    return _apply_models(slope, mean, guide, guide_mean, radius)


def _mean_and_variance(x: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    mean = _box_mean(x, radius)
    return mean, less_product(_box_mean(x * x, radius), mean, mean)


def _mean_and_covariance(
    x: Tensor, guide: Tensor, guide_mean: Tensor, radius: int
) -> tuple[Tensor, Tensor]:
    mean = _box_mean(x, radius)
    return mean, less_product(_box_mean(x * guide, radius), mean, guide_mean)


def _apply_models(
    slope: Tensor, mean: Tensor, guide: Tensor, guide_mean: Tensor, radius: int
) -> Tensor:
    """Average, at each pixel, the linear models of all the windows that cover it."""
    offset = less_product(mean, slope, guide_mean)
    return _box_mean(slope, radius) * guide + _box_mean(offset, radius)


def _check_radius(radius: int) -> None:
    if radius < 0:
        raise ValueError(f"radius must not be negative, got {radius}")
