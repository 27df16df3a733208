"""Burt and Adelson's pyramids, equal to OpenCV's `pyrDown` and `pyrUp`.

kornia's pad to powers of two and resize bilinearly, so they do not serve. The filters here are sums
of slices: on planar images that is several times as fast as a depthwise convolution on CPUs, and
on CUDA it cannot fall to TF32.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch.ops import _onnx
from lowlight_torch.ops._bands import by_bands
from lowlight_torch.ops._border import extend, fold_, mirror
from lowlight_torch.ops._planes import on_planes
from lowlight_torch.ops._primitive import linear_primitive


def full_depth(image: Tensor) -> int:
    """The levels of a whole pyramid: floor(log2(min(H, W))) + 1."""
    levels = 1
    while min(image.shape[-2:]) >= 2**levels:
        levels += 1
    return levels


def count_levels(image: Tensor, levels: int | None) -> int:
    if levels is not None and levels < 1:
        raise ValueError(f"levels must be at least 1, got {levels}")
    return full_depth(image) if levels is None else min(levels, full_depth(image))


def binomial_blur(image: Tensor) -> Tensor:
    """Blur `(..., H, W)` with the taps [1 4 6 4 1] / 16 and a mirrored border."""
    return _blur_step(image, [])


def pyramid_down(image: Tensor) -> Tensor:
    """Blur `(..., H, W)` and keep every second pixel, giving ceil(H / 2) by ceil(W / 2)."""
    return by_bands(lambda band: _down_step(band, list(band.shape[-2:])), image, reach=2)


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
    pyramid = [image]
    for _ in range(1, count_levels(image, levels)):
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


def _mirrored(x: Tensor, width: int) -> Tensor:
    if min(x.shape[-2:]) <= width:  # Too small for reflection padding.
        return extend(extend(x, -2, mirror(x.shape[-2], width)), -1, mirror(x.shape[-1], width))
    return on_planes(x, lambda planes: F.pad(planes, (width,) * 4, "reflect"))


def _filter(x: Tensor, step: int, scale: float) -> Tensor:
    """The 5x5 taps, times `scale`, at every `step`-th place where they fit."""
    if _onnx.is_exporting():
        return _onnx.binomial_filter(x, step, scale)
    rows, columns = (size - 4 for size in x.shape[-2:])
    # Rows first: strided columns are not vectorised, and by then there are fewer of them.
    x = _weigh(*(x[..., tap : tap + rows : step, :] for tap in range(5)))
    return _weigh(*(x[..., tap : tap + columns : step] for tap in range(5))).mul_(scale / 256)


def _weigh(a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor) -> Tensor:
    return (a + e).add_(b, alpha=4).add_(d, alpha=4).add_(c, alpha=6)


def _interpolate(x: Tensor, height: int, width: int) -> Tensor:
    """The values at and between the pixels that have all their neighbours, cropped to size."""
    if _onnx.is_exporting():
        return _onnx.binomial_interpolation(x)[..., :height, :width]
    for dim in (-1, -2):
        before, centre, after = (x.narrow(dim, tap, x.shape[dim] - 2) for tap in range(3))
        ends = before.lerp(after, 1 / 2)
        if torch.compiler.is_exporting():  # Exported graphs may meet autograd, which refuses out=.
            doubled = torch.stack([ends.lerp(centre, 6 / 8), centre.lerp(after, 1 / 2)], dim)
        else:
            shape = list(centre.shape)
            shape.insert(centre.ndim + dim + 1, 2)
            doubled = x.new_empty(shape)
            torch.lerp(ends, centre, 6 / 8, out=doubled.select(dim, 0))
            torch.lerp(centre, after, 1 / 2, out=doubled.select(dim, 1))
        x = doubled.flatten(dim - 1, dim)
    return x[..., :height, :width]


def _unmirror_(x: Tensor, size: Sequence[int]) -> Tensor:
    return fold_(fold_(x, -2, mirror(size[-2], 2)), -1, mirror(size[-1], 2))


def _down(x: Tensor, fine: list[int]) -> Tensor:
    return _filter(_mirrored(x, 2), 2, 1)


def _down_transposed(x: Tensor, fine: list[int]) -> Tensor:
    spread = _interpolate(F.pad(x, (2, 2, 2, 2)).mul_(1 / 4), fine[0] + 4, fine[1] + 4)
    return _unmirror_(spread, fine)


def _up(x: Tensor, fine: list[int]) -> Tensor:
    x = on_planes(x, lambda planes: F.pad(planes, (1, 1, 1, 1), "replicate"))
    for dim in (-2, -1):  # As in OpenCV, the far border repeats and the near one mirrors.
        x.select(dim, 0).copy_(x.select(dim, 2))
    return _interpolate(x, *fine)


def _up_transposed(x: Tensor, fine: list[int]) -> Tensor:
    x = _filter(F.pad(x, (4, 3 + fine[1] % 2, 4, 3 + fine[0] % 2)), 2, 4)
    for dim in (-2, -1):
        last = x.shape[dim] - 3
        x = fold_(x, dim, ([min(1, last)], [last]))
    return x


def _blur(x: Tensor, _: list[int]) -> Tensor:
    return _filter(_mirrored(x, 2), 1, 1)


def _blur_transposed(x: Tensor, _: list[int]) -> Tensor:
    return _unmirror_(_filter(F.pad(x, (4, 4, 4, 4)), 1, 1), x.shape)


_down_step = linear_primitive(_down, _down_transposed, lambda x, fine: _halved(fine))
_up_step = linear_primitive(_up, _up_transposed, lambda x, fine: (fine[0], fine[1]))
_blur_step = linear_primitive(_blur, _blur_transposed)
