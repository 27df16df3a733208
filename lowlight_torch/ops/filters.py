"""Box and guided filters on `(..., H, W)`. Windows shrink at the border, where kornia's pad."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch.ops import _onnx
from lowlight_torch.ops._bands import all_by_bands, by_bands
from lowlight_torch.ops._pointwise import Setting, add_product_, clip_, image_mean
from lowlight_torch.ops._primitive import linear_primitive


def box_filter(image: Tensor, radius: int) -> Tensor:
    """The mean over the part of a square window, 2 `radius` + 1 wide, that lies in the image.

    >>> ll.ops.box_filter(torch.tensor([[0.0, 3.0, 6.0]]), 1)
    tensor([[1.5000, 3.0000, 4.5000]])
    """
    return _Box(image, radius)(image)


def guided_filter(image: Tensor, guide: Tensor, radius: int, eps: Setting) -> Tensor:
    """Smooth `image` except across the edges of `guide` (He, Sun and Tang, 2013).

    The two broadcast, and each plane is filtered alone. Edges whose variance is well above `eps`
    are kept.
    """

    def apply(image: Tensor, guide: Tensor) -> Tensor:
        box = _Box(guide, radius)
        guide_mean, variance = box.mean_and_variance(guide)
        mean, covariance = box.mean_and_covariance(image, guide, guide_mean)
        return box.apply_models(covariance / (variance + eps), mean, guide, guide_mean)

    return by_bands(apply, image, guide, reach=2 * radius)


def gradient_guided_filter(
    image: Tensor, guide: Tensor, radius: int = 4, eps: Setting = 1 / 1024
) -> Tensor:
    """The gradient-domain guided filter (Kou, Chen, Wen and Li, 2015), which halos less.

    Like `guided_filter`, but it regularises less at the guide's edges, and pulls the slope there
    towards one rather than zero.
    """

    boxes: list[_Box] = []

    def box_for(band: Tensor) -> _Box:
        if not boxes or boxes[-1].per_pixel.shape != band.shape[-2:]:
            boxes[:] = [_Box(band, radius)]
        return boxes[-1]

    def measure(guide: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, variance = box_for(guide).mean_and_variance(guide)
        fine_variance = _Box(guide, 1).mean_and_variance(guide)[1]
        # The paper's chi, plus the epsilon of its Gamma, which cancels everywhere else.
        return mean, variance, clip_(fine_variance.relu_() * variance, low=1e-16).sqrt_() + 1e-6

    guide_mean, variance, chi = all_by_bands(measure, guide, reach=max(radius, 1))
    typical = image_mean(chi)
    spread = (typical - chi.amin((-2, -1), keepdim=True)).clamp_min(1e-12) / 4
    scale = image_mean(chi.reciprocal()).reciprocal_() * eps

    def apply(
        image: Tensor, guide: Tensor, guide_mean: Tensor, variance: Tensor, chi: Tensor
    ) -> Tensor:
        box = box_for(guide)
        mean, covariance = box.mean_and_covariance(image, guide, guide_mean)
        damping = scale / chi  # The paper's lambda / Gamma.
        edge = ((chi - typical) / spread).sigmoid_()
        slope = add_product_(covariance, edge, damping) / (variance + damping)
        return box.apply_models(slope, mean, guide, guide_mean)

    return by_bands(apply, image, guide, guide_mean, variance, chi, reach=2 * radius)


class _Box:
    """Window means, and the guided filter's statistics, on planes of one size."""

    def __init__(self, like: Tensor, radius: int) -> None:
        if radius < 0:
            raise ValueError(f"radius must not be negative, got {radius}")
        width = 2 * radius + 1
        rows, columns = (
            F.avg_pool1d(like.new_full((1, 1, size), width), width, 1, radius)[0]
            for size in like.shape[-2:]
        )
        self.radius, self.per_pixel = radius, (rows.T * columns).reciprocal_()

    def __call__(self, x: Tensor) -> Tensor:
        return _window_step(x, [self.radius]).mul_(self.per_pixel)

    def both(self, first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        return self(torch.stack(torch.broadcast_tensors(first, second))).unbind()

    def mean_and_variance(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, square = self.both(x, x * x)
        return mean, torch.addcmul(square, mean, mean, value=-1)

    def mean_and_covariance(
        self, x: Tensor, guide: Tensor, guide_mean: Tensor
    ) -> tuple[Tensor, Tensor]:
        mean, product = self.both(x, x * guide)
        return mean, torch.addcmul(product, mean, guide_mean, value=-1)

    def apply_models(
        self, slope: Tensor, mean: Tensor, guide: Tensor, guide_mean: Tensor
    ) -> Tensor:
        """Average, at each pixel, the linear models of all the windows that cover it."""
        slope, offset = self.both(slope, torch.addcmul(mean, slope, guide_mean, value=-1))
        return torch.addcmul(offset, slope, guide)


def _sum_of_shifts(terms: list[tuple[Tensor, int]], dim: int, size: int) -> Tensor:
    views = [x.narrow(dim, shift, size) for x, shift in terms]
    total = views[0] + views[1] if len(views) > 1 else views[0].clone()
    for view in views[2:]:
        total.add_(view)
    return total


def _window_sums(x: Tensor, options: list[int]) -> Tensor:
    """Sums of runs of runs: 2 sqrt(width) additions, without a running sum's rounding error."""
    (radius,) = options
    if _onnx.is_exporting():
        return _onnx.window_sums(x, radius)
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


_window_step = linear_primitive(_window_sums, _window_sums)
