"""Burt and Adelson's pyramids, equal to OpenCV's `pyrDown` and `pyrUp`.

kornia's pad to powers of two and resize bilinearly, so they do not serve.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lowlight_torch._kernels import fits_a_plane, kernel
from lowlight_torch._runtime import (
    convolve,
    convolve_transposed,
    op,
    require_fixed_size,
    separable,
    stage,
)
from lowlight_torch.ops._borders import extended, mirror_index, mirrored, sliced

_TAPS = (1, 4, 6, 4, 1)
_BLUR = tuple(tuple(a * b / 256 for a in _TAPS) for b in _TAPS)
_INTERPOLATION = tuple(tuple(4 * weight for weight in row) for row in _BLUR)


def _blur_taps(i: Tensor, source: int, target: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    gaps = (-2, 2, -1, 1, 0)  # Small terms first, which rounds least.
    weights = [torch.full_like(i, _TAPS[2 + gap] / 16, dtype=dtype) for gap in gaps]
    return mirror_index(torch.stack([i + gap for gap in gaps]), source), torch.stack(weights)


def _down_taps(j: Tensor, source: int, target: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    return _blur_taps(2 * j, source, target, dtype)


def _up_taps(i: Tensor, source: int, target: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """An even pixel takes [1 6 1] / 8 of the coarse ones around it, and an odd one [0 4 4] / 8."""
    j, odd = i >> 1, (i & 1).to(dtype)
    places = [mirror_index(j - 1, source), j, (j + 1).clamp_max(source - 1)]
    return torch.stack(places), torch.stack([(1 - odd) / 8, (3 - odd) / 4, (1 + 3 * odd) / 8])


@kernel("pyramid.blur", "transposed")
@separable(_blur_taps)
def _blur(x: Tensor, height: int, width: int) -> Tensor:
    return convolve(mirrored(x, 2), _BLUR)


@kernel("pyramid.down", "transposed")
@separable(_down_taps)
def _down(x: Tensor, height: int, width: int) -> Tensor:
    return convolve(mirrored(x, 2), _BLUR, step=2)


@kernel("pyramid.up", "transposed", suits=fits_a_plane)
@separable(_up_taps)
def _up(x: Tensor, height: int, width: int) -> Tensor:
    for dim in (-2, -1):  # As in OpenCV, the near border mirrors and the far one repeats.
        x = extended(x, dim, before=[1], after=[-1])
    return sliced(sliced(convolve_transposed(x, _INTERPOLATION, step=2), -2, height), -1, width)


def down(x: Tensor) -> Tensor:
    return _down(x, (x.shape[-2] + 1) // 2, (x.shape[-1] + 1) // 2)


def up(x: Tensor, size: Sequence[int]) -> Tensor:
    return _up(x, *size)


_down_stage = stage(halo=2)(down)


@op
def full_depth(image: Tensor) -> int:
    """The levels of a whole pyramid: floor(log2(min(H, W))) + 1.

    Args:
        image: `(..., H, W)`. Only its height and width are read.
    """
    return count_levels(image, None)


def count_levels(image: Tensor, levels: int | None) -> int:
    """`levels`, or as many as halving the shorter side allows if that is fewer."""
    if levels is not None and levels < 1:
        raise ValueError(f"levels must be at least 1, got {levels}")
    if levels is None:
        require_fixed_size(image, "the depth of the pyramids follows the size; give `levels`")
    depth = 1
    while depth != levels and image.shape[-2] >= 2**depth and image.shape[-1] >= 2**depth:
        depth += 1
    if depth != levels:
        require_fixed_size(image, f"the example is too small for {levels} levels; use a larger one")
    return depth


@op
def binomial_blur(image: Tensor) -> Tensor:
    """Blur with the taps [1 4 6 4 1] / 16 along both axes, and a mirrored border.

    Args:
        image: `(..., H, W)`; each plane is taken alone.
    """
    return _blur(image, *image.shape[-2:])


@op
def pyramid_down(image: Tensor) -> Tensor:
    """Blur and keep every second pixel, as OpenCV's `pyrDown` does.

    Args:
        image: `(..., H, W)`; each plane is taken alone.

    Returns:
        `(..., ceil(H / 2), ceil(W / 2))`.
    """
    return _down_stage(image)


@op
def pyramid_up(image: Tensor, size: Sequence[int]) -> Tensor:
    """Interpolate a level of a pyramid to the next finer one, as OpenCV's `pyrUp` does.

    Args:
        image: `(..., h, w)`, the coarse level.
        size: The finer level's height and width. Halved and rounded up, they must give h and w.
    """
    if any((fine + 1) // 2 != coarse for fine, coarse in zip(size, image.shape[-2:], strict=True)):
        raise ValueError(
            f"a level of size {tuple(image.shape[-2:])} is not half of {tuple(size)}, rounded up"
        )
    return up(image, size)


@op
def gaussian_pyramid(image: Tensor, levels: int | None = None) -> list[Tensor]:
    """The image and its ever coarser copies, each half the size of the one before.

    Args:
        image: `(..., H, W)`; each plane is taken alone.
        levels: How many levels, counting the full-size one. The default, and the most, is
            `full_depth(image)`.

    >>> [tuple(level.shape) for level in ll.ops.gaussian_pyramid(torch.rand(3, 5, 8))]
    [(3, 5, 8), (3, 3, 4), (3, 2, 2)]
    """
    pyramid = [image]
    for _ in range(1, count_levels(image, levels)):
        pyramid.append(pyramid_down(pyramid[-1]))
    return pyramid


@op
def laplacian_pyramid(image: Tensor, levels: int | None = None) -> list[Tensor]:
    """The image's bands of detail, finest first, ending with the coarsest Gaussian level.

    Args:
        image: `(..., H, W)`; each plane is taken alone.
        levels: How many levels, counting the full-size one. The default, and the most, is
            `full_depth(image)`.

    >>> image = torch.rand(3, 37, 53)
    >>> bands = ll.ops.laplacian_pyramid(image)
    >>> torch.allclose(ll.ops.collapse_pyramid(bands), image, atol=1e-6)
    True
    """
    return list(_bands(image, count_levels(image, levels)))


@kernel("pyramid.bands", suits=lambda _, levels: levels > 1)
def _bands(image: Tensor, levels: int) -> Sequence[Tensor]:
    pyramid = gaussian_pyramid(image, levels)
    for level in range(levels - 1):
        pyramid[level] = pyramid[level] - up(pyramid[level + 1], pyramid[level].shape[-2:])
    return pyramid


@op
def collapse_pyramid(bands: Sequence[Tensor]) -> Tensor:
    """Put an image together again from its bands of detail.

    Args:
        bands: A Laplacian pyramid, finest band first, as `laplacian_pyramid` gives it.
    """
    image = bands[-1]
    for band in reversed(bands[:-1]):
        image = band + pyramid_up(image, band.shape[-2:])
    return image
