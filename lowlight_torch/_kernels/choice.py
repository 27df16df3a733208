"""The one place that chooses between a kernel and the tensor ops that define it."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import cache, wraps
from importlib.util import find_spec
from typing import Any, Literal, TypeVar, cast

import torch
from torch import Tensor

from lowlight_torch._kernels.in_graphs import as_operator, load
from lowlight_torch._runtime import linear, with_gradient_rule
from lowlight_torch._runtime.modes import (
    FUSING,
    Switch,
    has_tangent,
    is_fake_tensor,
    is_fusing,
    kernel_mode,
    needs_gradient,
)
from lowlight_torch._runtime.torch_internals import under_func_transform

F = TypeVar("F", bound=Callable[..., Any])

_DEFINING = Switch()  # While it is on, this thread uses the definitions alone.
_DEFINITIONS: dict[str, Callable[..., Any]] = {}
_failed_devices: set[torch.device] = set()


class CannotLaunchError(RuntimeError):
    """Triton is there, but could not build or start a kernel."""


def serves(*values: Any, dtypes: Sequence[torch.dtype] = (torch.float32,)) -> bool:
    """Whether kernels take the tensors among these values, in the mode that PyTorch is in."""
    if torch.compiler.is_dynamo_compiling():
        return False
    tensors = [x for x in values if isinstance(x, Tensor)]
    if not tensors or not _has_kernels(tensors[0]) or _DEFINING.is_on:
        return False
    device, is_fused = tensors[0].device, is_fusing(tensors[0])
    if under_func_transform() or torch.jit.is_tracing() or (not is_fused and _is_in_make_fx()):
        return False
    for x in tensors:
        if x.dtype not in dtypes or x.device != device or x.numel() == 0:
            return False
        if not is_fused and not _has_plain_memory(x):
            return False
        if x.ndim > 1 and not fits_a_plane(x, x.size(-2), x.size(-1)):
            return False
    return device not in _failed_devices and _has_triton()


def fits_a_plane(x: Tensor, height: int, width: int) -> bool:
    """Whether kernels can give planes of that size. Places within one have 32 bits."""
    return height * width <= 2**30


def _has_plain_memory(x: Tensor) -> bool:
    """Whether code that PyTorch cannot see may read `x`, and nothing be lost."""
    try:
        return not is_fake_tensor(x) and not has_tangent(x) and bool(x.data_ptr())
    except RuntimeError:  # The gradients of `is_grads_batched` have no memory of their own.
        return False


def _is_in_make_fx() -> bool:
    """`make_fx` traces with real tensors, and would record no kernel."""
    module = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return bool(module and module.get_proxy_mode())


def _has_kernels(x: Tensor) -> bool:
    mode = kernel_mode()
    return (
        mode == "interpret" if x.is_cpu else x.is_cuda and mode != "off" and not torch.version.hip
    )


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


def kernel(
    name: str,
    gradient: Literal["transposed", "backward"] | None = None,
    *,
    suits: Callable[..., bool] = lambda *_: True,
    extra: tuple[Any, ...] = (),
    is_fusible: bool = False,
) -> Callable[[F], F]:
    """Mark a definition as having the kernel `FILE.FUNCTION` of this package.

    Both take the same arguments by position: tensors, and then numbers and tuples. The kernel gets
    only those that it `suits`, and after them the `extra` constants and formulas. A definition that
    `is_fusible` is left to the caller's compiler. The kernel's `gradient` is the function with that
    ending, and without one, work that needs a gradient runs as the definition:

    - `FUNCTION_transposed(grad, size, *others)`, if it is linear in planes of that size.
    - `FUNCTION_backward(grad, *arguments)`, which gives a gradient for each tensor.
    """

    def decorate(definition: F) -> F:
        key = f"{definition.__module__}.{definition.__qualname__}"

        def forward(*arguments: Any) -> Any:
            result = launched(name, *arguments, *extra) if serves(*arguments) else None
            return definition(*arguments) if result is None else result

        rule = _RULES[gradient](name, definition, forward) if gradient else definition

        @wraps(definition)
        def run(*arguments: Any) -> Any:
            is_read = torch.compiler.is_dynamo_compiling()
            if is_fusible and (is_read or FUSING.is_on):
                return definition(*arguments)
            if is_read:
                return _in_callers_graph(key, definition, arguments)
            if not serves(*arguments) or not suits(*arguments):
                return definition(*arguments)
            if needs_gradient(*arguments):
                return rule(*arguments)
            result = launched(name, *arguments, *extra)
            return definition(*arguments) if result is None else result

        _DEFINITIONS[key] = run
        return cast(F, run)

    return decorate


def launched(name: str, *arguments: Any) -> Any:
    """What `FILE.FUNCTION` gives, or None after a warning, if Triton cannot run here."""
    first = next(x for x in arguments if isinstance(x, Tensor))
    try:
        return as_operator(name, arguments) if is_fusing(first) else load(name)(*arguments)
    except (CannotLaunchError, ImportError) as error:
        _failed_devices.add(first.device)
        reason = error.__cause__ or error
        warnings.warn(
            f"lowlight_torch runs slowly on {first.device}, without its kernels, since Triton "
            f"failed. It needs a C compiler; LOWLIGHT_KERNELS=off hides this warning. {reason!r}",
            stacklevel=1,
        )
        return None


def _in_callers_graph(key: str, definition: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    from lowlight_torch._runtime import dynamo

    if dynamo.is_exporting() or not _has_kernels(arguments[0]):
        return definition(*arguments)
    return dynamo.call_unread(f"{__name__}:_fused", key, *arguments)


def _fused(key: str, *arguments: Any) -> Any:
    with FUSING.on():
        return _DEFINITIONS[key](*arguments)


def _linear_rule(name: str, definition: Any, forward: Any) -> Callable[..., Tensor]:
    def rule(x: Tensor, *others: Any) -> Tensor:
        shape = x.shape

        def transpose(grad: Tensor) -> Tensor:
            if serves(grad):
                result = launched(f"{name}_transposed", grad, tuple(shape[-2:]), *others)
                if result is not None:
                    return result
            zeros = torch.zeros(shape, dtype=grad.dtype, device=grad.device, requires_grad=True)
            return _defined_gradients(definition, [zeros, *others], grad)[0]

        return linear(x, lambda x: forward(x, *others), transpose)

    return rule


def _backward_rule(name: str, definition: Any, forward: Any) -> Callable[..., Tensor]:
    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        tensors = [x for x in inputs if isinstance(x, Tensor)]
        ctx.save_for_backward(*tensors)
        ctx.others = inputs[len(tensors) :]

    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        arguments, grads = (*ctx.saved_tensors, *ctx.others), None
        if serves(grad) and not torch.is_grad_enabled():  # If it is, a second derivative follows.
            grads = launched(f"{name}_backward", grad, *arguments)
        if grads is None:
            return _defined_gradients(definition, arguments, grad)
        return *grads, *[None] * len(ctx.others)

    return with_gradient_rule(forward, save, backward)


def _defined_gradients(definition: Any, arguments: Sequence[Any], grad: Tensor) -> tuple[Any, ...]:
    is_recorded = torch.is_grad_enabled()
    with torch.enable_grad(), _DEFINING.on():
        # Aliases, since one argument may have been computed from another.
        arguments = [x.view_as(x) if isinstance(x, Tensor) else x for x in arguments]
        wanted = [x for x in arguments if needs_gradient(x)]
        result = definition(*arguments)
        grads = torch.autograd.grad(result, wanted, grad, create_graph=is_recorded)
    found = dict(zip(map(id, wanted), grads, strict=True))
    return tuple(found.get(id(x)) for x in arguments)


_RULES = {"transposed": _linear_rule, "backward": _backward_rule}
