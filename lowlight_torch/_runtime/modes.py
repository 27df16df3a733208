"""Which device and tracer a call meets, whatever other threads do, and which sizes are open."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.compiler import is_dynamo_compiling
from torch.func import debug_unwrap

from lowlight_torch._runtime.torch_internals import under_func_transform


class Switch(threading.local):
    """A flag, and what goes with it, that one thread holds for the length of a block."""

    is_on = False
    holds: Any = None

    @contextmanager
    def on(self, holds: Any = None, *, when: bool = True) -> Iterator[None]:
        before = self.is_on, self.holds
        self.is_on, self.holds = when, holds
        try:
            yield
        finally:
            self.is_on, self.holds = before


# A compiled caller is running an opaque function. It holds the constants made during that call.
OPAQUE = Switch()
# The compiler is tracing a method, to fuse it with the caller's graph.
FUSING = Switch()


def kernel_mode() -> str:
    """`LOWLIGHT_KERNELS`: "off", "interpret", or "" for kernels wherever they serve."""
    mode = os.environ.get("LOWLIGHT_KERNELS", "")
    if mode not in ("", "off", "interpret"):
        raise ValueError(f"LOWLIGHT_KERNELS must be off, interpret or unset, got {mode!r}")
    return mode


def is_accelerator(x: Tensor) -> bool:
    """Whether `x` takes the path of a device where launches cost more than passes over memory."""
    return not x.is_cpu or kernel_mode() == "interpret"


def is_fake_tensor(x: Tensor) -> bool:
    """Whether `x` is a tracer's, with a shape and no values."""
    kind = type(debug_unwrap(x))
    return kind is not Tensor and kind.__torch_dispatch__ is not Tensor.__torch_dispatch__


def is_exporting(x: Tensor) -> bool:
    """Whether work on `x` is being recorded in a graph that must run without this package."""
    if is_dynamo_compiling():
        from lowlight_torch._runtime import dynamo

        return dynamo.is_exporting()
    # Before torch 2.16 the flag is up in all threads while any one exports.
    is_export = torch.compiler.is_exporting() and is_fake_tensor(x) and not FUSING.is_on
    return is_export or torch.jit.is_tracing()


def is_fusing(x: Tensor) -> bool:
    """Whether the compiler is tracing work on `x` that it is to fuse."""
    return not is_dynamo_compiling() and FUSING.is_on and is_fake_tensor(x)


def is_traced(x: Tensor) -> bool:
    """Whether any tracer is at work on `x`."""
    return is_dynamo_compiling() or torch.jit.is_tracing() or is_fake_tensor(x)


def needs_gradient(*values: object) -> bool:
    """Whether autograd may record work on these values. Exported graphs are for inference."""
    for x in values:
        if isinstance(x, Tensor) and (
            (x.requires_grad and torch.is_grad_enabled())
            or under_func_transform()  # Inside vmap, requires_grad reads False whatever the truth.
            or has_tangent(x)
        ):
            return not is_exporting(x)
    return False


def has_tangent(x: Tensor) -> bool:
    if is_dynamo_compiling() or type(x) is not Tensor or x.is_inference():
        return False
    return unpack_dual(x).tangent is not None


def has_values(x: Tensor) -> bool:
    """Whether the host can read `x`."""
    # Unwrapped, it has one more dimension for each vmap.
    if is_traced(x) or debug_unwrap(x).ndim != x.ndim or x.is_meta or x.numel() == 0:
        return False
    return not is_capturing(x)


def is_capturing(x: Tensor) -> bool:
    """Whether work on `x` is being recorded in a CUDA graph."""
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def watching(like: Tensor) -> Callable[[Tensor], bool] | None:
    """What tells the host that all flags on this device are up, or None where it cannot read.

    CUDA is not waited for, so the news may come some calls late. A flag must never fall again.
    """
    if not has_values(like):
        return None
    news = torch.zeros((), dtype=torch.bool, device="cpu", pin_memory=like.is_cuda)
    return lambda flags: bool(news.copy_(flags.all(), non_blocking=like.is_cuda))


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend autocast: variances and small weights do not survive half precision."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def is_symbolic(number: Any) -> bool:
    """Whether a tracer leaves this size or float open."""
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return not has_static_value(number)


def has_dynamic_size(x: Tensor) -> bool:
    """Whether `x` is being exported for any height or width."""
    is_export = is_exporting(x) and not torch.jit.is_tracing()
    return is_export and (is_symbolic(x.shape[-2]) or is_symbolic(x.shape[-1]))


def at_most(size: Any, limit: Any) -> Any:
    """The smaller of two sizes, without tying a graph to the one that was smaller."""
    return min(size, limit) if _reads_builtins() else torch.sym_min(size, limit)


def at_least(size: Any, limit: Any) -> Any:
    """The larger of two sizes, without tying a graph to the one that was larger."""
    return max(size, limit) if _reads_builtins() else torch.sym_max(size, limit)


def _reads_builtins() -> bool:
    """`sym_min` fails in a trace, and on plain numbers in torch 2.9's compiler."""
    return torch.jit.is_tracing() or is_dynamo_compiling()


def require_fixed_size(x: Tensor, reason: str) -> None:
    """Refuse to export for any height and width."""
    if has_dynamic_size(x):
        raise ValueError(f"cannot export with a dynamic height or width: {reason}")
