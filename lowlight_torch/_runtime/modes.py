"""What PyTorch is doing with the current call."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad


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


def is_exporting() -> bool:
    """Whether a graph is being recorded that must run without this package."""
    # In torch 2.9, `torch.compiler.is_exporting()` is true under torch.compile too.
    return torch.compiler._is_exporting_flag or torch.jit.is_tracing()


def is_compiling() -> bool:
    """Whether the caller's `torch.compile` is reading this code."""
    return torch.compiler.is_dynamo_compiling() and not is_exporting()


def is_fusing(x: Tensor) -> bool:
    """Whether `x` stands in for a tensor of a stage that is being compiled."""
    return not torch.compiler.is_dynamo_compiling() and STAGE.is_on and type(x) is not Tensor


def under_func_transform() -> bool:
    """Whether the caller runs inside `torch.func.vmap`, `grad` or their kin."""
    return torch._C._are_functorch_transforms_active()


def needs_gradient(*values: object) -> bool:
    """Whether autograd may record work on these values. Exported graphs are for inference."""
    # Inside vmap, requires_grad reads False whatever the truth.
    return not is_exporting() and (
        under_func_transform()
        or forward_ad._current_level >= 0
        or (
            torch.is_grad_enabled()
            and any(isinstance(value, Tensor) and value.requires_grad for value in values)
        )
    )


def has_values(x: Tensor) -> bool:
    """Whether the host can read `x`."""
    if torch.compiler.is_dynamo_compiling() or is_exporting():
        return False
    while _functorch.is_functorch_wrapped_tensor(x):
        if _functorch.is_batchedtensor(x):
            return False
        x = _functorch.get_unwrapped(x)
    if x.is_meta or is_fake(x) or x.numel() == 0:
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
