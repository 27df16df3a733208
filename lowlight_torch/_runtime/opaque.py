"""What the caller's `torch.compile` sees of a whole method.

On an accelerator at a fixed height and width, it sees plain operators around the kernels, and fuses
them with the model. But a pyramid's depth and its odd sides follow the size, so such a graph fits
one size, and on a CPU it takes minutes to compile. There the graph holds one opaque operator, which
runs the method uncompiled.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from itertools import repeat
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import FUSING, OPAQUE, is_accelerator, is_exporting, is_symbolic
from lowlight_torch._runtime.strips import by_parts
from lowlight_torch._runtime.torch_internals import under_func_transform

Function = Callable[..., Tensor]

# By name, each marked function, and what makes a tensor like its result.
_FUNCTIONS: dict[str, tuple[Function, Function]] = {}
# The operator's inputs and result as autograd recorded them, for as long as its ticket lives.
_RECORDS: WeakKeyDictionary[Any, tuple[list[Tensor], Tensor]] = WeakKeyDictionary()
# The operators decide on the host, so CUDA graphs must leave them out.
_OPTIONS: dict[str, Any] = {"mutates_args": (), "tags": (torch.Tag.cudagraph_unsafe,)}


def opaque(
    like: Function, *, by_image: bool = False, is_long: bool = False
) -> Callable[[Function], Function]:
    """Mark a function of tensors, numbers, flags and None, passed by position, that is repeatable.

    From the same arguments, `like` makes a tensor with the result's shape and type. `by_image`
    says that the tensors are images and their settings, so that a batch can be taken in parts.
    A function that `is_long` would take too long to compile, and stays one operator at any size.
    """

    def decorate(function: Function) -> Function:
        name = f"{function.__module__}.{function.__qualname__}"
        eager = partial(by_parts, function) if by_image else function
        _FUNCTIONS[name] = eager, like

        @wraps(function)
        def run(*arguments: Any) -> Tensor:
            if torch.compiler.is_dynamo_compiling() or (is_long and FUSING.is_on):
                return _in_callers_graph(name, arguments, is_long)
            return eager(*arguments)

        return run

    return decorate


def _in_callers_graph(name: str, arguments: Sequence[Any], is_long: bool) -> Tensor:
    from lowlight_torch._runtime.dynamo import call_unread

    planes = [x for x in arguments if isinstance(x, Tensor) and x.ndim > 1]
    first, is_fixed = planes[-1], not any(is_symbolic(n) for x in planes for n in x.shape[-2:])
    if is_exporting(first):
        return call_unread(f"{__name__}:_inlined", name, False, *arguments)
    if (is_accelerator(first) and is_fixed and not is_long) or under_func_transform():
        dtype = torch.float64 if first.dtype == torch.float64 else torch.float32
        arguments = [_carried(value, dtype, first.device) for value in arguments]
        return call_unread(f"{__name__}:_inlined", name, True, *arguments)
    kinds = [_kind(value) for value in arguments]
    arguments = [_carried(value, torch.float64, "cpu") for value in arguments]
    ints = [value for value, kind in zip(arguments, kinds, strict=True) if kind == "int"]
    tensors = [x for x in arguments if isinstance(x, Tensor)]
    wanted = [x.requires_grad and torch.is_grad_enabled() for x in tensors]
    return _call(tensors, wanted, ints, ",".join(kinds), name)[0]


def _inlined(name: str, is_fused: bool, *arguments: Any) -> Tensor:
    with FUSING.on(when=is_fused):
        return _FUNCTIONS[name][0](*arguments)


def _carried(value: Any, dtype: torch.dtype, device: torch.device | str) -> Any:
    """A float that varies, as a tensor. Any use but plain arithmetic would compile each value."""
    return torch.ones((), dtype=dtype, device=device) * value if _kind(value) == "float" else value


def _kind(value: Any) -> str:
    """What travels in the operator's lists, or else a constant, written out."""
    if isinstance(value, float):
        return "float" if is_symbolic(value) else f"{float(value)}"
    if value is None or isinstance(value, bool):
        return f"{value}"
    return "tensor" if isinstance(value, Tensor) else "int"


def _arguments(tensors: Sequence[Tensor], ints: Sequence[int], kinds: str) -> list[Any]:
    values: dict[str, Any] = {"tensor": iter(tensors), "int": iter(ints)}
    values |= {f"{x}": repeat(x) for x in (None, False, True)}
    values["float"] = map(float, values["tensor"])
    return [next(values[kind]) if kind in values else float(kind) for kind in kinds.split(",")]


def _recorded(
    tensors: list[Tensor], wanted: list[bool], ints: list[int], kinds: str, name: str
) -> tuple[list[Tensor], Tensor]:
    """The inputs that want a gradient, and the result."""
    # An operator runs below autograd, which leaving inference mode switches on again.
    with torch.inference_mode(False), torch.set_grad_enabled(any(wanted)), OPAQUE.on({}):
        tensors = [x.detach().requires_grad_(w) for x, w in zip(tensors, wanted, strict=True)]
        result = _FUNCTIONS[name][0](*_arguments(tensors, ints, kinds))
    return [x for x in tensors if x.requires_grad], result


@torch.library.custom_op("lowlight_torch::call", **_OPTIONS)
def _call(
    tensors: list[Tensor], wanted: list[bool], ints: list[int], kinds: str, name: str
) -> tuple[Tensor, Tensor]:
    """The result, and a ticket with which the backward pass finds what autograd recorded."""
    # The compiler may overwrite any tensor that it knows, so the record gets copies of its own.
    tensors = [x.clone() for x in tensors] if any(wanted) else tensors
    inputs, result = _recorded(tensors, wanted, ints, kinds, name)
    ticket = result.new_empty(1)
    if not inputs:
        return result.contiguous(), ticket
    _RECORDS[ticket.untyped_storage()] = inputs, result
    return result.detach().clone(memory_format=torch.contiguous_format), ticket


@_call.register_fake
def _(tensors: list[Tensor], _: Any, ints: list[int], kinds: str, name: str) -> tuple[Tensor, ...]:
    like = _FUNCTIONS[name][1](*_arguments(tensors, ints, kinds.replace("float", "tensor")))
    return like.new_empty(like.shape), like.new_empty(1)


@torch.library.custom_op("lowlight_torch::call_backward", **_OPTIONS)
def _gradients(
    grad: Tensor, given: list[Tensor], wanted: list[bool], ints: list[int], kinds: str, name: str
) -> list[Tensor]:
    ticket, *tensors = given
    # A second backward pass, or one whose saved tensors were moved, computes the method again.
    record = _RECORDS.pop(ticket.untyped_storage(), None)
    inputs, result = record or _recorded(tensors, wanted, ints, kinds, name)
    if not result.requires_grad:
        return [x.new_zeros(x.shape) for x in inputs]
    with torch.inference_mode(False):
        grads = torch.autograd.grad(result, inputs, grad, materialize_grads=True)
    # An operator's results may not share memory.
    return [x.clone(memory_format=torch.contiguous_format) for x in grads]


@_gradients.register_fake
def _(grad: Tensor, given: list[Tensor], wanted: list[bool], *_: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, w in zip(given[1:], wanted, strict=True) if w]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    tensors, *ctx.others = inputs
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(output[1], *tensors)


def _backward(ctx: Any, grad: Tensor, _: Any) -> tuple[Any, ...]:
    wanted, ints, *_ = ctx.others
    grads = iter(_gradients(grad, list(ctx.saved_tensors), *ctx.others))
    for_ints: Any = None if ints else []  # An empty list counts as one of tensors.
    return [next(grads) if w else None for w in wanted], None, for_ints, None, None


_call.register_autograd(_backward, setup_context=_save)
