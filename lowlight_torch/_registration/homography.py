"""Homographies as `(..., 3, 3)` matrices on pixel coordinates (x, y, 1), and warping by them.

kornia's geometry does not serve: CUDA may do its matrix products in TF32, which is a pixel off at
1080p, and its warp has no deterministic backward pass.
"""

import torch
from torch import Tensor

from lowlight_torch._kernels import kernel, serves
from lowlight_torch._runtime import clamp_keeping_gradient, stage
from lowlight_torch.ops._borders import extended

# What the pixels one, two and three away add to a pixel's curvature. Fitted by least squares to
# interpolate waves of up to 0.7 of the highest frequency; bicubic would cost a fusion over 1 dB.
_CURVATURE = (3.55, -1.03, 0.175)
_LEAN = 1 / 3  # Between two pixels, their curvatures mix by the share 1/2 + this times (t - 1/2).
# An image fades out towards its edge over this share of its size, or at least these pixels.
_FADE, _LEAST_FADE = 0.01, 4


def identity(like: Tensor, size: int = 3) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def compose(last: Tensor, first: Tensor) -> Tensor:
    """The matrix product."""
    return (last.unsqueeze(-1) * first.unsqueeze(-3)).sum(-2)


def invert(matrix: Tensor) -> Tensor:
    """The inverse, scaled so that its last entry is one."""
    second, third = matrix.roll(-1, -2), matrix.roll(-2, -2)
    cofactors = second.roll(-1, -1) * third.roll(-2, -1) - second.roll(-2, -1) * third.roll(-1, -1)
    return cofactors.mT / cofactors[..., 2:, 2:]


def pixel_axes(image: Tensor) -> tuple[Tensor, Tensor]:
    """The x of each column as `(W,)`, and the y of each row as `(H, 1)`."""
    y, x = (torch.arange(size, dtype=image.dtype, device=image.device) for size in image.shape[-2:])
    return x, y.unsqueeze(-1)


def project(matrix: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Where the grid of these axes goes: its new x and y, each `(..., H, W)`."""
    across, down, offset = matrix[..., None, None].unbind(-3)
    u, v, w = (across * x + (down * y + offset)).unbind(-3)
    return u / w, v / w


class Warp:
    """Moves each pixel of `(B, C, H, W)` in [0, 1] to where its `(B, 3, 3)` matrix sends it.

    Columns are resampled by a cubic spline, and then rows (Catmull and Smith, 1980), which suits
    turns of up to 45 degrees. The identity changes nothing. Each method returns pixels, and how
    fully the image covers them, from 0 to 1, in one channel.
    """

    def __init__(self, image: Tensor, matrix: Tensor) -> None:
        # Every strip needs the bends of all rows. The kernel finds its own.
        self._image, self._bends = image, None if serves(image) else _column_bends(image)
        self._matrix = matrix.unsqueeze(1)
        self._inverse = invert(self._matrix)
        self._x, y = pixel_axes(image)
        # The row of each pixel. A stage that is given this gets its own rows.
        self.rows = y.expand(image.shape[-2:])

    def at_rows(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Some of `self.rows`, or all."""
        x, y = self._x, rows[:, :1]
        # Row y of the result comes from the line a u + b v + c = 0 of the image.
        a, b, c = (self._matrix[..., 1:2, :] - y * self._matrix[..., 2:, :]).split(1, -1)
        lines = _interpolate(self._image, (x * (-a / b) - c / b).nan_to_num(), self._bends, -2)
        u, _, cover = self._sources(x, y)
        return clamp_keeping_gradient(_interpolate(lines, u, None, -1)), cover

    def thinned(self, step: int) -> tuple[Tensor, Tensor]:
        """Every `step`-th row and column, not interpolated."""
        height, width = self._image.shape[-2:]
        u, v, cover = self._sources(self._x[::step], self.rows[::step, :1])
        index = u.clamp(0, width - 1).round().long() + v.clamp(0, height - 1).round().long() * width
        index = index.flatten(-2).expand(-1, self._image.shape[1], -1)
        return self._image.flatten(-2).gather(-1, index).unflatten(-1, cover.shape[-2:]), cover

    def _sources(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        height, width = self._image.shape[-2:]
        u, v = (place.nan_to_num(-1) for place in project(self._inverse, x, y))
        return u, v, _cover(u, x, width) * _cover(v, y, height)


def _cover(source: Tensor, place: Tensor, size: int) -> Tensor:
    """A fade over the image's outermost pixels, which narrows at the result's own edge."""
    centre, fade = (size - 1) / 2, max(_FADE * size, _LEAST_FADE)
    width = (size / 2 - (place - centre).abs()).clamp_max(fade)
    return ((size / 2 - (source - centre).abs()) / width).clamp(0, 1)


def _bends(image: Tensor, dim: int) -> Tensor:
    """The spline's second derivative along `dim` at each pixel."""
    radius, size = len(_CURVATURE), image.shape[dim]
    padded = extended(image, dim, [0] * radius, [-1] * radius)
    bends = -2 * sum(_CURVATURE) * image
    for distance, weight in enumerate(_CURVATURE, 1):
        before, after = (padded.narrow(dim, radius + side * distance, size) for side in (-1, 1))
        bends = bends + weight * (before + after)
    return bends


@stage(halo=len(_CURVATURE))
def _column_bends(image: Tensor) -> Tensor:
    return _bends(image, -2)


@kernel("warp.along", extra=(_CURVATURE, _LEAN))
def _interpolate(image: Tensor, position: Tensor, bends: Tensor | None, dim: int) -> Tensor:
    last = image.shape[dim] - 1
    if last == 0:
        return image
    bends = _bends(image, dim) if bends is None else bends
    position = position.clamp(0, last)
    whole = position.detach().floor().clamp_max(last - 1)
    index, past, stride = whole.long(), position - whole, 1
    if dim == -2:  # Gathering along the last dimension is five times as fast on CPUs.
        stride = image.shape[-1]
        index = (index * stride + torch.arange(stride, device=index.device)).flatten(-2)
        image, bends = image.flatten(-2), bends.flatten(-2)
    index = index.expand(*image.shape[:-1], -1)

    def between(x: Tensor, share: Tensor) -> Tensor:
        before, after = (y.gather(-1, index) for y in (x, x[..., stride:]))
        shape = (*x.shape[:2], *position.shape[-2:])
        return before.view(shape).lerp(after.view(shape), share)

    share = _LEAN * past + (1 - _LEAN) / 2
    return between(image, past) - past * (1 - past) / 2 * between(bends, share)
