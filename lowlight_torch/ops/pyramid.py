"""Burt and Adelson's pyramids, equal to OpenCV's `pyrDown` and `pyrUp`.

kornia's pad to powers of two and resize bilinearly, so they do not serve. The filters here are sums
of slices: on planar images that is several times as fast as a depthwise convolution on CPUs, and
on CUDA it cannot fall to TF32.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch.ops._border import Border, every, extend, fold_, mirror
from lowlight_torch.ops._primitive import linear_primitive


def full_depth(image: Tensor) -> int:
    """The levels of a whole pyramid: floor(log2(min(H, W))) + 1."""
    levels = 1
    while min(image.shape[-2:]) >= 2**levels:
        levels += 1
    return levels


def binomial_blur(image: Tensor) -> Tensor:
    """Blur `(..., H, W)` with the taps [1 4 6 4 1] / 16 and a mirrored border."""
    return _blur_step(image, [])


def pyramid_down(image: Tensor) -> Tensor:
    """Blur `(..., H, W)` and keep every second pixel, giving ceil(H / 2) by ceil(W / 2)."""
    return _down_step(image, list(image.shape[-2:]))


def pyramid_up(image: Tensor, size: Sequence[int]) -> Tensor:
    """Interpolate `(..., h, w)` to `size`, the height and width of the next finer level."""
    if _halved(size) != tuple(image.shape[-2:]):
        raise ValueError(
            f"a level of size {tuple(image.shape[-2:])} is not half of {tuple(size)}, rounded up"
        )
    return _up_step(image, list(size))


def gaussian_pyramid(image: Tensor, levels: int | None = None) -> list[Tensor]:
    """The image and its ever coarser copies: `levels` of them, full depth at most and by default.

    >>> [tuple(level.shape) for level in ll.ops.gaussian_pyramid(torch.rand(3, 5, 8))]
    [(3, 5, 8), (3, 3, 4), (3, 2, 2)]
    """
    if levels is not None and levels < 1:
        raise ValueError(f"levels must be at least 1, got {levels}")
    pyramid = [image]
    for _ in range(1, full_depth(image) if levels is None else min(levels, full_depth(image))):
        pyramid.append(pyramid_down(pyramid[-1]))
    return pyramid


def laplacian_pyramid(image: Tensor, levels: int | None = None) -> list[Tensor]:
    """The image's bands of detail, finest first, ending with the coarsest Gaussian level.

    >>> image = torch.rand(3, 37, 53)
    >>> bands = ll.ops.laplacian_pyramid(image)
    >>> torch.allclose(ll.ops.collapse_pyramid(bands), image, atol=1e-6)
    True
    """
    pyramid = gaussian_pyramid(image, levels)
    for level in range(len(pyramid) - 1):
        pyramid[level] = pyramid[level] - pyramid_up(pyramid[level + 1], pyramid[level].shape[-2:])
    return pyramid


def collapse_pyramid(bands: Sequence[Tensor]) -> Tensor:
    """The image whose Laplacian pyramid is `bands`."""
    image = bands[-1]
    for band in reversed(bands[:-1]):
        image = band + pyramid_up(image, band.shape[-2:])
    return image


def _halved(size: Sequence[int]) -> tuple[int, int]:
    return (size[0] + 1) // 2, (size[1] + 1) // 2


def _filter(x: Tensor, dim: int, step: int) -> Tensor:
    """The five taps at every `step`-th place where they fit."""
    count = (x.shape[dim] - 5) // step + 1
    a, b, c, d, e = (every(x, dim, tap, count, step) for tap in range(5))
    # A running mean needs no final scaling, and keeps flat regions exactly flat.
    return a.lerp(e, 1 / 2).lerp_(c, 6 / 8).lerp_(b, 4 / 12).lerp_(d, 4 / 16)


def _interpolate(x: Tensor, dim: int, size: int) -> Tensor:
    """The first `size` values at and between the pixels that have both neighbours."""
    before, centre, after = (x.narrow(dim, tap, x.shape[dim] - 2) for tap in range(3))
    even, odd = before.lerp(after, 1 / 2).lerp_(centre, 6 / 8), centre.lerp(after, 1 / 2)
    return torch.stack([even, odd], dim).flatten(dim - 1, dim).narrow(dim, 0, size)


def _zeros_around(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    return F.pad(x, (before, after) if dim == -1 else (0, 0, before, after))


def _up_border(size: int) -> Border:
    return [min(1, size - 1)], [size - 1]


# Columns are strided, and so slow: each step filters them while there are the fewest rows.


def _down(x: Tensor, fine: list[int]) -> Tensor:
    for dim in (-2, -1):
        x = _filter(extend(x, dim, mirror(fine[dim], 2)), dim, 2)
    return x


def _down_transposed(x: Tensor, fine: list[int]) -> Tensor:
    x = x / 4
    for dim in (-1, -2):
        x = _interpolate(_zeros_around(x, dim, 2, 2), dim, fine[dim] + 4)
        x = fold_(x, dim, mirror(fine[dim], 2))
    return x


def _up(x: Tensor, fine: list[int]) -> Tensor:
    for dim in (-1, -2):
        x = _interpolate(extend(x, dim, _up_border(x.shape[dim])), dim, fine[dim])
    return x


def _up_transposed(x: Tensor, fine: list[int]) -> Tensor:
    for dim in (-2, -1):
        x = _filter(_zeros_around(x, dim, 4, 3 + fine[dim] % 2), dim, 2)
        x = fold_(x, dim, _up_border(x.shape[dim] - 2))
    return x * 4


def _blur(x: Tensor, _: list[int]) -> Tensor:
    for dim in (-2, -1):
        x = _filter(extend(x, dim, mirror(x.shape[dim], 2)), dim, 1)
    return x


def _blur_transposed(x: Tensor, _: list[int]) -> Tensor:
    for dim in (-2, -1):
        x = fold_(_filter(_zeros_around(x, dim, 4, 4), dim, 1), dim, mirror(x.shape[dim], 2))
    return x


_down_step = linear_primitive(_down, _down_transposed, lambda x, fine: _halved(fine))
_up_step = linear_primitive(_up, _up_transposed, lambda x, fine: (fine[0], fine[1]))
_blur_step = linear_primitive(_blur, _blur_transposed, lambda x, _: (x.shape[-2], x.shape[-1]))
