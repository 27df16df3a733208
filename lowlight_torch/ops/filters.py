"""Box and guided filters on `(..., H, W)`. Windows shrink at the border, where kornia's pad."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._kernels import SAME, Constant, Window, formula, kernel
from lowlight_torch._runtime import Setting, add_eps, clamp, on_planes, op, stage, stencil
from lowlight_torch.ops._products import less_product
from lowlight_torch.ops._statistics import image_mean

# Wider windows are quicker taken one axis at a time, which a formula cannot do.
_WIDEST_IN_A_FORMULA = 5
_WIDEST_UNROLLED = 32


def is_narrow(*arguments: Any) -> bool:
    return bool(arguments[-1] <= _WIDEST_IN_A_FORMULA)


@kernel("windows.box_mean", "transposed")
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
    return _guided(image, guide, radius, eps)


@kernel("guided.guided", suits=lambda *given: given[2] <= _WIDEST_UNROLLED, is_fusible=True)
def _guided(image: Tensor, guide: Tensor, radius: int, eps: Setting) -> Tensor:
    return _guided_stage(image, guide, radius=radius, eps=eps)


@stage(halo=lambda radius, **_: 2 * radius)
def _guided_stage(image: Tensor, guide: Tensor, *, radius: int, eps: Setting) -> Tensor:
    guide_mean, variance = _mean_and_variance(guide, radius)
    mean, covariance = _mean_and_covariance(image, guide, guide_mean, radius)
    slope = covariance / add_eps(variance.relu(), eps)
    return _apply_models(slope, less_product(mean, slope, guide_mean), guide, radius)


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
    guide_mean, variance, chi = _edge_measures(guide, radius=radius)
    typical, harmonic, least = _statistics(chi)
    planes = image, guide, guide_mean, variance, chi
    return _gradient_guided(
        *planes, typical=typical, harmonic=harmonic, least=least, eps=eps, radius=radius
    )


@stage(halo=lambda radius: max(radius, 1))
@formula(SAME, SAME, SAME, suits=is_narrow)
def _edge_measures(guide: Window, radius: Constant) -> tuple[Tensor, Tensor, Tensor]:
    """The guide's local mean and variance, and the paper's chi."""
    mean, variance = _mean_and_variance(guide, radius)
    _, fine_variance = _mean_and_variance(guide, 1)
    # The epsilon is that of the paper's Gamma, and cancels everywhere else.
    return mean, variance, torch.sqrt(clamp(torch.relu(fine_variance) * variance, low=1e-16)) + 1e-6


@kernel("guided.statistics", is_fusible=True)
def _statistics(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each plane's mean, the mean of its reciprocals, and its least value."""
    return image_mean(x), _mean_reciprocal(x), x.amin((-2, -1), keepdim=True)


_mean_reciprocal = stage(averaged=True)(torch.reciprocal)


@stage(halo=lambda radius, **_: 2 * radius)
def _gradient_guided(image: Tensor, guide: Tensor, *measures: Tensor, **settings: Any) -> Tensor:
    slope, offset = _edge_aware_models(image, guide, *measures, **settings)
    return _apply_models(slope, offset, guide, settings["radius"])


@formula(SAME, SAME, suits=is_narrow)
def _edge_aware_models(
    image: Window,
    guide: Window,
    guide_mean: Tensor,
    variance: Tensor,
    chi: Tensor,
    typical: Tensor,
    harmonic: Tensor,
    least: Tensor,
    eps: Setting,
    radius: Constant,
) -> tuple[Tensor, Tensor]:
    mean, covariance = _mean_and_covariance(image, guide, guide_mean, radius)
    damping = eps / harmonic / chi  # The paper's lambda / Gamma.
    edge = torch.sigmoid((chi - typical) * (4 / clamp(typical - least, low=1e-12)))
    slope = (covariance + edge * damping) / (variance + damping)
    return slope, less_product(mean, slope, guide_mean)


def _mean_and_variance(x: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    mean = _box_mean(x, radius)
    return mean, less_product(_box_mean(x * x, radius), mean, mean)


def _mean_and_covariance(
    x: Tensor, guide: Tensor, guide_mean: Tensor, radius: int
) -> tuple[Tensor, Tensor]:
    mean = _box_mean(x, radius)
    return mean, less_product(_box_mean(x * guide, radius), mean, guide_mean)


@formula(suits=is_narrow)
def _apply_models(slope: Window, offset: Window, guide: Tensor, radius: Constant) -> Tensor:
    """Average, at each pixel, the linear models of all the windows that cover it."""
    return _box_mean(slope, radius) * guide + _box_mean(offset, radius)


def _check_radius(radius: int) -> None:
    if radius < 0:
        raise ValueError(f"radius must not be negative, got {radius}")
