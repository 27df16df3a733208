"""What the caller's `torch.compile` sees of a whole method.

On an accelerator at a fixed height and width, it sees plain operators, and fuses them with the
model. But a pyramid's depth and its odd sides follow the size, so such a graph fits one size, and
on a CPU it is no faster than the stages. There the graph holds one opaque operator, in which Python
makes those decisions and calls stages that are compiled for all sizes. Its backward pass computes
the method again, so only the inputs are saved.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lowlight_torch._runtime.bands import batch_parts
from lowlight_torch._runtime.modes import FUSING, OPAQUE, is_accelerator, is_exporting, is_symbolic
from lowlight_torch._runtime.torch_internals import (
    tracking_views,
    under_func_transform,
    within_the_callers_step,
)

Function = Callable[..., Tensor]


class _Opaque(NamedTuple):
    function: Function
    like: Function
    by_image: bool

    def __call__(self, *arguments: Any) -> Tensor:
        if not self.by_image:
            return self.function(*arguments)
        results = [self.function(*part) for part in batch_parts(arguments)]
        return torch.cat(results) if len(results) > 1 else results[0]


_FUNCTIONS: dict[str, _Opaque] = {}
# The operators decide and compile on the host, so CUDA graphs must leave them out.
_OPTIONS: dict[str, Any] = {"mutates_args": (), "tags": (torch.Tag.cudagraph_unsafe,)}


def opaque(
    like: Function, *, by_image: bool = False, is_long: Callable[..., bool] = lambda *_: False
) -> Callable[[Function], Function]:
    """Mark a function of tensors, numbers, flags and None, passed by position, that is repeatable.

    From the same arguments, `like` makes a tensor with the result's shape and type. `by_image`
    says that the tensors are images and their settings, so that a batch can be taken in parts.
    A call that `is_long` would take too long to compile, and stays one operator at any size.
    """

    def decorate(function: Function) -> Function:
        name = f"{function.__module__}.{function.__qualname__}"
        eager = _FUNCTIONS[name] = _Opaque(function, like, by_image)

        @wraps(function)
        def run(*arguments: Any) -> Tensor:
            if torch.compiler.is_dynamo_compiling() or (is_long(*arguments) and FUSING.is_on):
                return _in_callers_graph(name, arguments, is_long(*arguments))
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
    return _call([x for x in arguments if isinstance(x, Tensor)], ints, ",".join(kinds), name)


def _inlined(name: str, is_fused: bool, *arguments: Any) -> Tensor:
    with FUSING.on(when=is_fused):
        return _FUNCTIONS[name].function(*arguments)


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


@contextmanager
def _as_ordinary_code() -> Iterator[None]:
    # An operator runs below autograd, which leaving inference mode switches on again.
    with torch.inference_mode(False), tracking_views(), within_the_callers_step(), OPAQUE.on({}):
        yield


@torch.library.custom_op("lowlight_torch::call", **_OPTIONS)
def _call(tensors: list[Tensor], ints: list[int], kinds: str, name: str) -> Tensor:
    with _as_ordinary_code(), torch.no_grad():
        arguments = _arguments([x.detach() for x in tensors], ints, kinds)
        return _FUNCTIONS[name](*arguments).contiguous()


@_call.register_fake
def _(tensors: list[Tensor], ints: list[int], kinds: str, name: str) -> Tensor:
    like = _FUNCTIONS[name].like(*_arguments(tensors, ints, kinds.replace("float", "tensor")))
    return like.new_empty(like.shape)


@torch.library.custom_op("lowlight_torch::call_backward", **_OPTIONS)
def _gradients(
    grad: Tensor, wanted: list[bool], tensors: list[Tensor], ints: list[int], kinds: str, name: str
) -> list[Tensor]:
    function, _, by_image = _FUNCTIONS[name]

    def of_part(grad: Tensor, *part: Tensor) -> Sequence[Tensor]:
        tensors = [x.detach().requires_grad_(w) for x, w in zip(part, wanted, strict=True)]
        inputs = [x for x in tensors if x.requires_grad]
        result = function(*_arguments(tensors, ints, kinds))
        if not result.requires_grad:
            return [torch.zeros_like(x) for x in inputs]
        return torch.autograd.grad(result, inputs, grad, materialize_grads=True)

    with _as_ordinary_code(), torch.enable_grad():
        whole = (grad, *tensors)
        grads = [of_part(*part) for part in (batch_parts(whole) if by_image else [whole])]
    # Joining also copies, and an operator's results may not share memory.
    return [torch.cat(parts).contiguous() for parts in zip(*grads, strict=True)]


@_gradients.register_fake
def _(grad: Tensor, wanted: list[bool], tensors: list[Tensor], *_: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, w in zip(tensors, wanted, strict=True) if w]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    tensors, *ctx.others = inputs
    ctx.wanted = [x.requires_grad for x in tensors]
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    grads = iter(_gradients(grad, ctx.wanted, list(ctx.saved_tensors), *ctx.others))
    for_ints: Any = None if ctx.others[0] else []  # An empty list counts as one of tensors.
    return [next(grads) if wanted else None for wanted in ctx.wanted], for_ints, None, None


_call.register_autograd(_backward, setup_context=_save)
