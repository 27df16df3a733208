"""Convolutions with constant weights that never fall to TF32, and copy nothing from the host."""

from contextlib import suppress
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime.autograd import linear
from lowlight_torch._runtime.modes import OPAQUE, is_capturing, is_exporting, is_fusing, is_traced
from lowlight_torch._runtime.stencils.borders import on_planes
from lowlight_torch._runtime.torch_internals import convolution, under_func_transform

Matrix = tuple[tuple[float, ...], ...]
_KEPT: dict[tuple[Matrix, torch.dtype, torch.device], Tensor] = {}


def convolve(x: Tensor, weights: Matrix, step: int = 1) -> Tensor:
    """The weighted sums of `(..., H, W)` at every `step`-th place where the weights fit."""
    extra = [(size - len(weights)) % step for size in x.shape[-2:]]
    apply = partial(_on_planes, weights, step, 0)
    return linear(x, apply, partial(apply, extra=extra))


def convolve_transposed(x: Tensor, weights: Matrix, step: int) -> Tensor:
    """Lay the weights down `step` apart, scaled by each pixel. Keep where none is missing."""
    transpose = partial(_on_planes, weights, step, len(weights) - 1)
    return linear(x, partial(transpose, extra=[step - 1] * 2), transpose)


def convolve_channels(image: Tensor, matrix: Matrix) -> Tensor:
    """Multiply each pixel of `(..., C, H, W)` by the matrix."""

    def multiply(matrix: Matrix, x: Tensor) -> Tensor:
        mixed = _convolution(x.unsqueeze(0).flatten(0, -4), constant(matrix, x)[..., None, None])
        return mixed.reshape(*x.shape[:-3], len(matrix), *x.shape[-2:])

    transposed = tuple(zip(*matrix, strict=True))
    return linear(image, partial(multiply, matrix), partial(multiply, transposed))


def _on_planes(weights: Matrix, step: int, margin: int, x: Tensor, extra: Any = None) -> Tensor:
    kernel = constant(weights, x)[None, None]
    return on_planes(x, lambda planes: _convolution(planes, kernel, step, margin, extra))


def _convolution(
    x: Tensor, kernel: Tensor, step: int = 1, margin: int = 0, extra: Any = None
) -> Tensor:
    """A convolution, or given `extra` rows and columns of output, a transposed one."""
    options = (None, [step] * 2, [margin] * 2, [1, 1], extra is not None, extra or [0, 0], 1)
    if is_exporting(x):
        plain = F.conv2d if extra is None else partial(F.conv_transpose2d, output_padding=extra)
        return plain(x, kernel, None, step, margin)
    if convolution:
        cudnn = {"cudnn_enabled": torch.backends.cudnn.enabled, "benchmark": False}
        with suppress(NotImplementedError):  # on the meta device of torch 2.9
            return convolution(x, kernel, *options, **cudnn, deterministic=True, allow_tf32=False)
    wide = torch.float64 if x.is_cuda else x.dtype  # TF32 leaves float64 alone.
    return torch.convolution(x.to(wide), kernel.to(wide), *options).to(x.dtype)


def constant(matrix: Matrix, like: Tensor) -> Tensor:
    """The matrix as a tensor beside `like`, which must not be modified."""
    if is_exporting(like):
        return torch.tensor(matrix, dtype=like.dtype, device=like.device)
    # Memory that a CUDA graph may own must not outlive the call, nor may a wrapped tensor.
    if is_traced(like) or under_func_transform() or is_capturing(like):
        return _filled(matrix, like)
    kept, key = OPAQUE.holds if OPAQUE.is_on else _KEPT, (matrix, like.dtype, like.device)
    if key not in kept:
        with torch.inference_mode(False):
            filled = _filled(matrix, like)
        if is_traced(filled):
            return filled
        if like.is_cuda and kept is _KEPT:  # Once, since other streams may use it next.
            torch.cuda.current_stream(like.device).synchronize()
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
