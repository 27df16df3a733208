"""Convolutions with constant weights that never fall to TF32, and copy nothing from the host."""

from contextlib import suppress
from functools import cache, partial
from itertools import product
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime.autograd import linear
from lowlight_torch._runtime.modes import OPAQUE, is_capturing, is_exporting, is_fusing, is_traced
from lowlight_torch._runtime.stencils.planes import on_planes
from lowlight_torch._runtime.torch_internals import convolution, under_func_transform

Matrix = tuple[tuple[float, ...], ...]
_KEPT: dict[Any, Tensor] = {}


def convolve(x: Tensor, weights: Matrix, step: int = 1) -> Tensor:
    """The weighted sums of `(..., H, W)` at every `step`-th place where the weights fit."""
    height, width = x.shape[-2:]

    def transpose(grad: Tensor) -> Tensor:
        whole = _spread(weights, step, (len(weights) - 1) // step, grad)
        return whole.narrow(-2, 0, height).narrow(-1, 0, width)

    return linear(x, partial(_gathered, weights, step, 0), transpose)


def convolve_transposed(x: Tensor, weights: Matrix, step: int) -> Tensor:
    """Lay the weights down `step` apart, scaled by each pixel. Keep where none is missing."""
    transpose = partial(_gathered, weights, step, len(weights) - 1)
    return linear(x, partial(_spread, weights, step, 0), transpose)


def _gathered(weights: Matrix, step: int, margin: int, x: Tensor) -> Tensor:
    return on_planes(x, partial(_depthwise, constant(weights, x)[None, None], step, margin))


def _spread(weights: Matrix, step: int, margin: int, x: Tensor) -> Tensor:
    """A transposed convolution, as a plain one for each place in a cell of `step` by `step`."""
    filters = constant(_phases(weights, step), x).unflatten(0, (step**2, 1, -1))
    return on_planes(
        x, lambda planes: F.pixel_shuffle(_depthwise(filters, 1, margin, planes), step)
    )


@cache
def _phases(weights: Matrix, step: int) -> Matrix:
    """The weights of `_spread`'s plain convolutions, one below the other."""
    size = len(weights)
    places = [range(phase, size + -size % step, step)[::-1] for phase in range(step)]
    return tuple(
        tuple(weights[i][j] if max(i, j) < size else 0 for j in columns)
        for rows, columns in product(places, places)
        for i in rows
    )


def _depthwise(filters: Tensor, step: int, margin: int, planes: Tensor) -> Tensor:
    """`(N, 1, H, W)` under each of K filters, as `(N, K, h, w)`.

    The planes are taken as the channels of one image, since cuDNN is very slow on one channel.
    """
    if is_exporting(planes) or not len(planes):  # The number of groups cannot follow the batch.
        return F.conv2d(planes, filters, None, step, margin)
    groups = max(len(planes), 2)
    x, weights = planes.transpose(0, 1).expand(1, groups, -1, -1), filters.repeat(groups, 1, 1, 1)
    options = (None, [step] * 2, [margin] * 2, [1, 1], False, [0, 0], groups)
    result = _exact_convolution(x, weights, options)
    return result.reshape(groups, -1, *result.shape[-2:]).narrow(0, 0, len(planes))


def _exact_convolution(x: Tensor, weights: Tensor, options: Any) -> Tensor:
    if convolution:
        cudnn = {"cudnn_enabled": torch.backends.cudnn.enabled, "benchmark": False}
        with suppress(NotImplementedError):  # on the meta device of torch 2.9
            return convolution(x, weights, *options, **cudnn, deterministic=True, allow_tf32=False)
    return torch.convolution(x, weights, *options)


def constant(matrix: Matrix, like: Tensor) -> Tensor:
    """The matrix as a tensor beside `like`, which must not be modified."""
    if is_exporting(like):
        return torch.tensor(matrix, dtype=like.dtype, device=like.device)
    # Memory that a CUDA graph may own must not outlive the call, nor may a wrapped tensor.
    if is_traced(like) or under_func_transform() or is_capturing(like):
        return _filled(matrix, like)
    # Each stream fills its own, so that none has to wait for another.
    stream = like.is_cuda and torch.cuda.current_stream(like.device)
    kept, key = OPAQUE.holds if OPAQUE.is_on else _KEPT, (matrix, like.dtype, like.device, stream)
    if key not in kept:
        with torch.inference_mode(False):
            filled = _filled(matrix, like)
        if is_traced(filled):
            return filled
        kept[key] = filled
    return kept[key]


def _filled(matrix: Matrix, like: Tensor) -> Tensor:
    """Each value travels as a kernel's argument, and compiled code holds no tensor of them."""
    entries = [value for row in matrix for value in row]
    values = {x: torch.full((), x, dtype=like.dtype, device=like.device) for x in set(entries)}
    if not is_fusing(like):
        return torch.stack([values[x] for x in entries]).view(len(matrix), -1)
    places, filled = torch.arange(len(entries), device=like.device), values[entries[0]]
    for place, entry in enumerate(entries):
        filled = values[entry].where(places == place, filled)
    return filled.view(len(matrix), -1)
