"""The stencils for CPUs, where sums of slices are several times as fast as convolutions."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime.autograd import linear
from lowlight_torch._runtime.modes import needs_gradient
from lowlight_torch._runtime.stencils.planes import padded
from lowlight_torch._runtime.torch_internals import under_func_transform


def laplacian(x: Tensor) -> Tensor:
    def apply(x: Tensor) -> Tensor:
        total = x * -4
        for dim in (-2, -1):
            count = x.shape[dim] - 1
            for shift, end, mirror in ((1, count, max(count - 1, 0)), (0, 0, min(1, count))):
                total.narrow(dim, 1 - shift, count).add_(x.narrow(dim, shift, count))
                total.select(dim, end).add_(x.select(dim, mirror))
        return total

    return _mirrored_symmetric(x, apply)


def _mirrored_symmetric(x: Tensor, apply: Callable[[Tensor], Tensor]) -> Tensor:
    """A symmetric filter with a mirrored border: its own transpose, if the border counts twice."""

    def transpose(grad: Tensor) -> Tensor:
        def along(size: int) -> Tensor:
            places = torch.arange(size, device=grad.device)
            return 1 + ((places == 0) | (places == size - 1)).to(grad.dtype)

        counts = along(grad.shape[-2]).unsqueeze(-1) * along(grad.shape[-1])
        return apply(grad * counts) / counts

    return linear(x, apply, transpose)


def _run_sums(x: Tensor, dim: int, width: int) -> Tensor:
    """Sums of `width` neighbours, as runs of runs: 2 sqrt(width) additions, and no running sum."""

    def total(terms: list[tuple[Tensor, int]], size: int) -> Tensor:
        views = [x.narrow(dim, shift, size) for x, shift in terms]
        result = views[0] + views[1] if len(views) > 1 else views[0].clone()
        for view in views[2:]:
            result.add_(view)
        return result

    run, runs = math.isqrt(width), x
    if run > 1:
        runs = total([(x, shift) for shift in range(run)], x.shape[dim] - run + 1)
    terms = [(runs, run * index) for index in range(width // run)]
    terms += [(x, shift) for shift in range(width - width % run, width)]
    return total(terms, x.shape[dim] - width + 1)


def _window_shares(like: Tensor, radius: int) -> Tensor:
    """One over the number of pixels in each window."""

    def along(size: int) -> Tensor:
        place = torch.arange(size, dtype=like.dtype, device=like.device)
        return 1 / (place.clamp_max(radius) + (size - 1 - place).clamp_max(radius) + 1)

    return along(like.shape[-2])[:, None] * along(like.shape[-1])


def box_mean(x: Tensor, radius: int) -> Tensor:
    def window_sums(x: Tensor) -> Tensor:
        for dim in (-2, -1):
            x = _run_sums(padded(x, dim, radius), dim, 2 * radius + 1)
        return x

    return linear(x, window_sums, window_sums).mul_(_window_shares(x, radius))


def block_means(x: Tensor, side: int) -> Tensor:
    size = x.shape[-2:]

    def apply(x: Tensor) -> Tensor:
        for dim in (-2, -1):  # Adding whole rows first keeps the large pass contiguous.
            x = x.unfold(dim, side, side)
            x = _total(x.unbind(-1)) if 2 <= side <= 4 else x.movedim(-1, dim).sum(dim)
        return x.mul_(side**-2)

    return linear(x, apply, lambda grad: _block_spread(grad, size, side))


def _total(terms: Sequence[Tensor]) -> Tensor:
    return reduce(Tensor.add_, terms[2:], terms[0] + terms[1])


def _block_spread(x: Tensor, size: Sequence[int], side: int) -> Tensor:
    """The transpose of `block_means`."""
    x = (x * side**-2).repeat_interleave(side, -1).repeat_interleave(side, -2)
    return F.pad(x, (0, size[1] - x.shape[-1], 0, size[0] - x.shape[-2]))


def linked_sum(links: Tensor, values: Tensor) -> Tensor:
    if links.numel() < 100_000:  # Calls cost more here than passes over memory.
        return (links * values).sum((1, 2), keepdim=True)
    fours = ([*x[:, 0].unbind(1), *x[:, 1].unbind(1)] for x in (links, values))
    return _sum_of_products(*fours)[:, None, None]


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


def dilate(x: Tensor, radius: int) -> Tensor:
    """A disk is a stack of horizontal runs, and each run's maximum extends a shorter one's."""
    (height, width), lowest = x.shape[-2:], torch.finfo(x.dtype).min / 4
    x = padded(padded(x, -1, radius, lowest), -2, radius, lowest)
    runs = [x.narrow(-1, radius, width)]
    for gap in range(1, radius + 1):
        left, right = (x.narrow(-1, radius + shift, width) for shift in (-gap, gap))
        runs.append(_larger(_larger(runs[-1], left), right))
    result = runs[0].narrow(-2, radius, height)
    for shift in range(-radius, radius + 1):
        run = runs[math.isqrt(radius**2 - shift**2)]
        result = _larger(result, run.narrow(-2, radius + shift, height))
    return result


def _larger(a: Tensor, b: Tensor) -> Tensor:
    # The same values either way, but maximum's backward pass takes ten kernels and lerp's three.
    if needs_gradient(a, b):
        return a.lerp(b, (b - a).detach().sign().relu_())
    return torch.maximum(a, b)
