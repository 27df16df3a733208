"""What PyTorch is doing with the current call."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.func import debug_unwrap

from lowlight_torch._runtime.torch_internals import under_func_transform


class Switch(threading.local):
    """A flag that one thread holds for the length of a block."""

    is_on = False

    @contextmanager
    def on(self) -> Iterator[None]:
        before, self.is_on = self.is_on, True
        try:
            yield
        finally:
            self.is_on = before


class _Stage(Switch):
    # While it is traced: the height and the width of its first planes, each with its half.
    halves: tuple[tuple[int, int], ...] = ()


# A compiled caller is running a sealed function, whose stages are compiled in their turn.
SEALED = Switch()
# One of those stages is being called, and traced if it is new.
STAGE = _Stage()


def is_stand_in(x: Tensor) -> bool:
    """Whether `x` is a tracer's, with a shape and no values."""
    return type(x) is not Tensor and type(x).__torch_dispatch__ is not Tensor.__torch_dispatch__


def is_exporting(x: Tensor) -> bool:
    """Whether work on `x` is being recorded in a graph that must run without this package."""
    if torch.compiler.is_dynamo_compiling():
        from lowlight_torch._runtime import dynamo

        return dynamo.is_exporting()
    # Before torch 2.16 the flag is up in all threads while any one exports.
    is_export = torch.compiler.is_exporting() and is_stand_in(debug_unwrap(x)) and not STAGE.is_on
    return is_export or torch.jit.is_tracing()


def is_compiling(x: Tensor) -> bool:
    """Whether the caller's `torch.compile` is reading this code."""
    return torch.compiler.is_dynamo_compiling() and not is_exporting(x)


def is_fusing(x: Tensor) -> bool:
    """Whether `x` stands in for a tensor of a stage that is being compiled."""
    return not torch.compiler.is_dynamo_compiling() and STAGE.is_on and type(x) is not Tensor


def needs_gradient(*values: object) -> bool:
    """Whether autograd may record work on these values. Exported graphs are for inference."""
    for x in values:
        if isinstance(x, Tensor) and (
            (x.requires_grad and torch.is_grad_enabled())
            or under_func_transform()  # Inside vmap, requires_grad reads False whatever the truth.
            or _has_tangent(x)
        ):
            return not is_exporting(x)
    return False


def _has_tangent(x: Tensor) -> bool:
    if torch.compiler.is_dynamo_compiling() or type(x) is not Tensor or x.is_inference():
        return False
    return unpack_dual(x).tangent is not None


def has_values(x: Tensor) -> bool:
    """Whether the host can read `x`."""
    if torch.compiler.is_dynamo_compiling() or torch.jit.is_tracing():
        return False
    inner = debug_unwrap(x)  # It has one more dimension for each vmap.
    if inner.ndim != x.ndim or is_stand_in(inner) or x.is_meta or x.numel() == 0:
        return False
    return not (x.is_cuda and torch.cuda.is_current_stream_capturing())


def read(x: Tensor) -> list[float]:
    """`x.tolist()`, which torch 2.9 refuses inside `torch.func.grad`."""
    return [value.item() for value in x] if under_func_transform() else x.tolist()


def is_free_to_read(x: Tensor) -> bool:
    """Whether reading `x` neither waits for a device nor shows in a graph."""
    return x.is_cpu and has_values(x) and SEALED.is_on


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend autocast: variances and small weights do not survive half precision."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
