"""Box and guided filters on `(..., H, W)`. Windows shrink at the border, where kornia's pad."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch.ops._pointwise import Setting, clip, image_mean
from lowlight_torch.ops._primitive import linear_primitive


def box_filter(image: Tensor, radius: int) -> Tensor:
    """The mean over the part of a square window, 2 `radius` + 1 wide, that lies in the image.

    >>> ll.ops.box_filter(torch.tensor([[0.0, 3.0, 6.0]]), 1)
    tensor([[1.5000, 3.0000, 4.5000]])
    """
    if radius < 0:
        raise ValueError(f"radius must not be negative, got {radius}")
    return _box_step(image, [radius])


def guided_filter(image: Tensor, guide: Tensor, radius: int, eps: Setting) -> Tensor:
    """Smooth `image` except across the edges of `guide` (He, Sun and Tang, 2013).

    The two broadcast, and each plane is filtered alone. Edges whose variance is well above `eps`
    are kept.
    """
    guide_mean, variance = _moments(guide, guide, guide_mean=None, radius=radius)
    mean, covariance = _moments(image, guide, guide_mean, radius)
    return _apply_models(covariance / (variance + eps), mean, guide, guide_mean, radius)


def gradient_guided_filter(
    image: Tensor, guide: Tensor, radius: int = 4, eps: Setting = 1 / 1024
) -> Tensor:
    """The gradient-domain guided filter (Kou, Chen, Wen and Li, 2015), which halos less.

    Like `guided_filter`, but it regularises less at the guide's edges, and pulls the slope there
    towards one rather than zero.
    """
    guide_mean, variance = _moments(guide, guide, guide_mean=None, radius=radius)
    damping, edge = _edge_awareness(guide, variance, eps)
    mean, covariance = _moments(image, guide, guide_mean, radius)
    slope = torch.addcmul(covariance, edge, damping) / (variance + damping)
    del variance, damping, edge, covariance  # This is the peak of the memory.
    return _apply_models(slope, mean, guide, guide_mean, radius)


def _edge_awareness(guide: Tensor, variance: Tensor, eps: Setting) -> tuple[Tensor, Tensor]:
    """Per pixel, the regularisation (the paper's lambda / Gamma) and the slope it pulls to."""
    fine_variance = _moments(guide, guide, guide_mean=None, radius=1)[1]
    chi = clip(clip(fine_variance, low=0) * variance, low=1e-16).sqrt_()
    flatness = (chi + 1e-6).reciprocal_()
    typical = image_mean(chi)
    spread = (typical - chi.amin((-2, -1), keepdim=True)).clamp_min(0) + 1e-12
    return flatness * (eps / image_mean(flatness)), ((chi - typical) * (4 / spread)).sigmoid_()


def _moments(
    image: Tensor, guide: Tensor, guide_mean: Tensor | None, radius: int
) -> tuple[Tensor, Tensor]:
    """The local mean of the image, and its covariance with the guide, by default itself."""
    mean, product = _box_both(image, image * guide, radius)
    return mean, torch.addcmul(product, mean, mean if guide_mean is None else guide_mean, value=-1)


def _apply_models(
    slope: Tensor, mean: Tensor, guide: Tensor, guide_mean: Tensor, radius: int
) -> Tensor:
    """Average, at each pixel, the linear models of all the windows that cover it."""
    slope, offset = _box_both(slope, torch.addcmul(mean, slope, guide_mean, value=-1), radius)
    return torch.addcmul(offset, slope, guide)


def _box_both(first: Tensor, second: Tensor, radius: int) -> tuple[Tensor, ...]:
    return box_filter(torch.stack(torch.broadcast_tensors(first, second)), radius).unbind()


def _sum_of_shifts(terms: list[tuple[Tensor, int]], dim: int, size: int) -> Tensor:
    views = [x.narrow(dim, shift, size) for x, shift in terms]
    total = views[0] + views[1] if len(views) > 1 else views[0].clone()
    for view in views[2:]:
        total.add_(view)
    return total


def _window_sums(x: Tensor, radius: int) -> Tensor:
    """Sums of runs of runs: 2 sqrt(width) additions, without a running sum's rounding error."""
    width = 2 * radius + 1
    run = math.isqrt(width)
    x = F.pad(x, (radius,) * 4)
    for dim in (-2, -1):
        size = x.shape[dim] - 2 * radius
        runs = x
        if run > 1:
            runs = _sum_of_shifts([(x, shift) for shift in range(run)], dim, x.shape[dim] - run + 1)
        terms = [(runs, run * index) for index in range(width // run)]
        terms += [(x, shift) for shift in range(width - width % run, width)]
        x = _sum_of_shifts(terms, dim, size)
    return x


def _window_areas(x: Tensor, radius: int) -> Tensor:
    width = 2 * radius + 1
    rows, columns = (
        F.avg_pool1d(x.new_full((1, 1, size), width), width, 1, radius)[0] for size in x.shape[-2:]
    )
    return rows.T * columns


def _box(x: Tensor, options: list[int]) -> Tensor:
    return _window_sums(x, *options).div_(_window_areas(x, *options))


def _box_transposed(x: Tensor, options: list[int]) -> Tensor:
    return _window_sums(x / _window_areas(x, *options), *options)


_box_step = linear_primitive(_box, _box_transposed, lambda x, _: (x.shape[-2], x.shape[-1]))
