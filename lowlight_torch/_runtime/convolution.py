"""Convolutions with constant weights that never fall to TF32, and copy nothing from the host."""

from collections.abc import Sequence
from contextlib import suppress

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._runtime import torch_internals
from lowlight_torch._runtime.borders import on_planes
from lowlight_torch._runtime.modes import SEALED, is_exporting, is_fusing, under_func_transform
from lowlight_torch._runtime.rules import linear

Matrix = tuple[tuple[float, ...], ...]
_KEPT: dict[tuple[Matrix, torch.dtype, torch.device], Tensor] = {}


def convolve(x: Tensor, weights: Matrix, step: int = 1) -> Tensor:
    """The weighted sums of `(..., H, W)` at every `step`-th place where the weights fit."""

    def transpose(grad: Tensor) -> Tensor:
        return _spread(grad, weights, step, 0, [(size - len(weights)) % step for size in sizes])

    sizes = x.shape[-2:]
    return linear(x, lambda x: _gather(x, weights, step, 0), transpose)


def convolve_transposed(x: Tensor, weights: Matrix, step: int) -> Tensor:
    """Lay the weights down `step` apart, scaled by each pixel. Keep where none is missing."""
    margin = len(weights) - 1
    return linear(
        x,
        lambda x: _spread(x, weights, step, margin, [step - 1] * 2),
        lambda grad: _gather(grad, weights, step, margin),
    )


def convolve_channels(image: Tensor, matrix: Matrix) -> Tensor:
    """Multiply each pixel of `(..., C, H, W)` by the matrix."""

    def multiply(x: Tensor, matrix: Matrix) -> Tensor:
        batch = x.unsqueeze(0).flatten(0, -4)
        mixed = _convolution(batch, constant(matrix, x)[..., None, None])
        return mixed.reshape(*x.shape[:-3], len(matrix), *x.shape[-2:])

    transposed = tuple(zip(*matrix, strict=True))
    return linear(image, lambda x: multiply(x, matrix), lambda grad: multiply(grad, transposed))


def _gather(x: Tensor, weights: Matrix, step: int, margin: int) -> Tensor:
    kernel = constant(weights, x)[None, None]
    return on_planes(x, lambda planes: _convolution(planes, kernel, step, margin))


def _spread(x: Tensor, weights: Matrix, step: int, margin: int, extra: Sequence[int]) -> Tensor:
    kernel = constant(weights, x)[None, None]
    return on_planes(x, lambda planes: _convolution(planes, kernel, step, margin, extra))


def _convolution(
    x: Tensor, kernel: Tensor, step: int = 1, margin: int = 0, extra: Sequence[int] | None = None
) -> Tensor:
    """A convolution, or given `extra` rows and columns of output, a transposed one."""
    is_eager = not is_exporting(x) and not torch.compiler.is_dynamo_compiling()
    if is_eager and torch_internals.convolution:
        with suppress(NotImplementedError):  # on the meta device of torch 2.9
            return torch_internals.convolution(
                x,
                kernel,
                bias=None,
                stride=[step] * 2,
                padding=[margin] * 2,
                dilation=[1, 1],
                transposed=extra is not None,
                output_padding=extra or [0, 0],
                groups=1,
                benchmark=False,
                deterministic=True,
                cudnn_enabled=torch.backends.cudnn.enabled,
                allow_tf32=False,
            )
    # TF32 leaves float64 alone.
    planes, taps = (y.double() if is_eager and x.is_cuda else y for y in (x, kernel))
    if extra is None:
        return F.conv2d(planes, taps, None, step, margin).to(x.dtype)
    return F.conv_transpose2d(planes, taps, None, step, margin, extra).to(x.dtype)


def constant(matrix: Matrix, like: Tensor) -> Tensor:
    """The matrix as a tensor beside `like`, which must not be modified."""
    if is_exporting(like) or torch.compiler.is_dynamo_compiling() or is_fusing(like):
        return torch.tensor(matrix, dtype=like.dtype, device=like.device)
    # Memory that a CUDA graph may own must not outlive the call, nor may a wrapped tensor.
    in_graph = like.is_cuda and (SEALED.is_on or torch.cuda.is_current_stream_capturing())
    if in_graph or type(like) is not Tensor or under_func_transform():
        return _filled(matrix, like.dtype, like.device)
    key = matrix, like.dtype, like.device
    if key not in _KEPT:
        with torch.inference_mode(False):
            filled = _filled(*key)
        if type(filled) is not Tensor:  # A tracer's mode is on.
            return filled
        if like.is_cuda:  # Once, since other streams may use it next.
            torch.cuda.current_stream(like.device).synchronize()
        _KEPT[key] = filled
    return _KEPT[key]


def _filled(matrix: Matrix, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Each value travels as a kernel's argument."""
    entries = [value for row in matrix for value in row]
    values = {value: torch.full((), value, dtype=dtype, device=device) for value in set(entries)}
    return torch.stack([values[value] for value in entries]).view(len(matrix), -1)
