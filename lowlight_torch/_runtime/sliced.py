"""The stencils for CPUs, where sums of slices are several times as fast as convolutions."""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime.borders import mirrored, unmirror_
from lowlight_torch._runtime.convolution import Matrix, constant
from lowlight_torch._runtime.modes import needs_gradient, under_func_transform
from lowlight_torch._runtime.rules import linear_primitive
from lowlight_torch._runtime.sliced_pyramid import blur, down, up

__all__ = [
    "block_means",
    "blur",
    "box_mean",
    "channel_squares",
    "channel_variance",
    "difference",
    "dilate",
    "down",
    "laplacian",
    "linked_sum",
    "mix_channels",
    "outflow",
    "up",
    "weighted_sum",
]


def mix_channels(image: Tensor, matrix: Matrix) -> Tensor:
    first, *others = channels = image.split(1, -3)
    if len(matrix) > 1:
        return _sum_of_products(channels, constant(matrix, image)[..., None, None].unbind(1))
    total = first * matrix[0][0]
    for channel, factor in zip(others, matrix[0][1:], strict=True):
        total.add_(channel, alpha=factor)
    return total


def channel_variance(image: Tensor) -> Tensor:
    red, green, blue = image.split(1, -3)
    # Coordinates in the plane of colours that sum to zero; exactly zero for grey.
    u = red - green
    v = (blue - green).sub_(u, alpha=0.5)
    return torch.addcmul(u * u, v, v, value=4 / 3).mul_(1 / 6)


def _cross(x: Tensor) -> Tensor:
    total = x[..., :-2, 1:-1] + x[..., 2:, 1:-1]
    return total.add_(x[..., 1:-1, :-2]).add_(x[..., 1:-1, 2:]).sub_(x[..., 1:-1, 1:-1], alpha=4)


def _laplacian(x: Tensor, size: Sequence[int]) -> Tensor:
    return _cross(mirrored(x.detach(), 1))


_laplacian_step, _ = linear_primitive(
    _laplacian, lambda x, size: unmirror_(_cross(F.pad(x, (2, 2, 2, 2))), 1)
)


def laplacian(x: Tensor) -> Tensor:
    return _laplacian_step(x, x.shape[-2:])


def run_sums(
    x: Tensor, dim: int, width: int, stored: Callable[[Tensor], Tensor] = lambda x: x
) -> Tensor:
    """Sums of `width` neighbours, as runs of runs: 2 sqrt(width) additions, and no running sum."""

    def total(terms: list[tuple[Tensor, int]], size: int) -> Tensor:
        views = [x.narrow(dim, shift, size) for x, shift in terms]
        result = views[0] + views[1] if len(views) > 1 else views[0].clone()
        for view in views[2:]:
            result.add_(view)
        return result

    run, runs = math.isqrt(width), x
    if run > 1:
        runs = stored(total([(x, shift) for shift in range(run)], x.shape[dim] - run + 1))
    terms = [(runs, run * index) for index in range(width // run)]
    terms += [(x, shift) for shift in range(width - width % run, width)]
    return total(terms, x.shape[dim] - width + 1)


def window_shares(like: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    """One over the number of rows in each window, and of columns."""

    def along(size: int) -> Tensor:
        place = torch.arange(size, dtype=like.dtype, device=like.device)
        return 1 / (place.clamp_max(radius) + (size - 1 - place).clamp_max(radius) + 1)

    return along(like.shape[-2])[:, None], along(like.shape[-1])


def _window_sums(x: Tensor, size: Sequence[int], radius: int) -> Tensor:
    width = 2 * radius + 1
    return run_sums(run_sums(F.pad(x, (radius,) * 4), -2, width), -1, width)


window_sums, _ = linear_primitive(_window_sums, _window_sums)


def box_mean(x: Tensor, radius: int) -> Tensor:
    return window_sums(x, x.shape[-2:], radius).mul_(torch.mul(*window_shares(x, radius)))


def _block_means(x: Tensor, size: Sequence[int], side: int) -> Tensor:
    # Adding whole rows first keeps the large pass contiguous.
    for dim in (-2, -1):
        x = x.narrow(dim, 0, size[dim] * side).unflatten(dim, (size[dim], side))
        x = torch.add(*x.unbind(dim)) if side == 2 else x.sum(dim)
    return x.mul_(side**-2)


def _block_spread(x: Tensor, size: Sequence[int], side: int) -> Tensor:
    x = (x * side**-2).repeat_interleave(side, -1).repeat_interleave(side, -2)
    return F.pad(x, (0, size[1] - x.shape[-1], 0, size[0] - x.shape[-2]))


_block_step, block_spread = linear_primitive(_block_means, _block_spread)


def block_means(x: Tensor, side: int) -> Tensor:
    return _block_step(x, [size // side for size in x.shape[-2:]], side)


def linked_sum(x: Tensor, total: Tensor, across: Tensor, down: Tensor, scale: float) -> Tensor:
    total = total.clone()
    for dim, links in ((-1, across), (-2, down)):
        count = x.shape[dim] - 1
        links = links.narrow(dim, 1, count)
        total.narrow(dim, 0, count).addcmul_(links, x.narrow(dim, 1, count), value=scale)
        total.narrow(dim, 1, count).addcmul_(links, x.narrow(dim, 0, count), value=scale)
    return total


def channel_squares(image: Tensor) -> Tensor:
    return _sum_of_products(image.split(1, -3), image.split(1, -3))


def weighted_sum(images: Tensor, shares: Tensor) -> Tensor:
    if images.shape[-4] == 0:
        return (images * shares).sum(-4)
    return _sum_of_products(images.unbind(-4), shares.unbind(-4))


def _sum_of_products(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    total = first[0] * second[0]
    for a, b in zip(first[1:], second[1:], strict=True):
        # addcmul_ has no vmap rule.
        total = torch.addcmul(total, a, b) if under_func_transform() else total.addcmul_(a, b)
    return total


def disk_maxima(padded: Tensor, radius: int) -> Tensor:
    """A disk is a stack of horizontal runs, and each run's maximum extends a shorter one's."""
    height, width = (size - 2 * radius for size in padded.shape[-2:])
    runs = [padded.narrow(-1, radius, width)]
    for reach in range(1, radius + 1):
        left, right = (padded.narrow(-1, radius + shift, width) for shift in (-reach, reach))
        runs.append(_larger(_larger(runs[-1], left), right))
    result = runs[0].narrow(-2, radius, height)
    for shift in range(-radius, radius + 1):
        run = runs[math.isqrt(radius**2 - shift**2)]
        result = _larger(result, run.narrow(-2, radius + shift, height))
    return result


def dilate(x: Tensor, radius: int) -> Tensor:
    return disk_maxima(F.pad(x, (radius,) * 4, value=torch.finfo(x.dtype).min / 4), radius)


def _larger(a: Tensor, b: Tensor) -> Tensor:
    # The same values either way, but maximum's backward pass takes ten kernels and lerp's three.
    if needs_gradient(a, b):
        return a.lerp(b, (b - a).detach().sign().relu_())
    return torch.maximum(a, b)


def _difference(x: Tensor, size: Sequence[int], dim: int, gap: int) -> Tensor:
    return x.narrow(dim, gap, size[dim]) - x.narrow(dim, 0, size[dim])


def _outflow(flow: Tensor, size: Sequence[int], dim: int, gap: int) -> Tensor:
    flow = F.pad(flow, (gap, gap) if dim == -1 else (0, 0, gap, gap))
    return flow.narrow(dim, 0, size[dim]) - flow.narrow(dim, gap, size[dim])


_difference_step, _outflow_step = linear_primitive(_difference, _outflow)


def difference(x: Tensor, dim: int, gap: int) -> Tensor:
    return _difference_step(x, _grown(x, dim, -gap), dim, gap)


def outflow(flow: Tensor, dim: int, gap: int) -> Tensor:
    return _outflow_step(flow, _grown(flow, dim, gap), dim, gap)


def _grown(x: Tensor, dim: int, pixels: int) -> tuple[int, int]:
    height, width = x.shape[-2:]
    return (height, width + pixels) if dim == -1 else (height + pixels, width)
