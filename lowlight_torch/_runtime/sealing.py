"""Showing the caller's `torch.compile` a whole method as one operator.

How many levels a pyramid has, and which of their sides are odd, depends on the image's size, so a
graph of the whole method would fit one size. Inside the operator, Python makes those decisions and
calls stages that are compiled for all sizes. The backward pass computes the method again, so only
its inputs are saved. Compiled or not, a CPU takes a large batch in parts.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lowlight_torch._runtime import bands
from lowlight_torch._runtime.modes import (
    SEALED,
    has_values,
    is_compiling,
    is_exporting,
    under_func_transform,
)

Function = Callable[..., Tensor]


class _Sealed(NamedTuple):
    function: Function
    like: Function
    by_image: bool
    copies: int

    def parts(self, tensors: list[Tensor]) -> list[Sequence[Tensor]]:
        """On a CPU, a few images at a time stay in cache, and recycle their memory."""
        shapes, first = [x.shape for x in tensors], tensors[0]
        if not (self.by_image and first.is_cpu and has_values(first)):
            return [tensors]
        images, pixels = len(first), max(math.prod(shape[-2:]) for shape in shapes)
        room = 6 * bands.CPU_BAND_PIXELS // max(self.copies, 3)
        count = math.ceil(images / max(room // pixels, 1))
        if count == 1 or any(len(shape) < 4 or shape[0] != images for shape in shapes):
            return [tensors]
        lengths = [(images + index) // count for index in range(count)]
        return list(zip(*(x.split(lengths) for x in tensors), strict=True))

    def __call__(self, *arguments: Any) -> Tensor:
        def of_part(part: Iterator[Tensor]) -> Tensor:
            return self.function(*(next(part) if isinstance(x, Tensor) else x for x in arguments))

        parts = self.parts([x for x in arguments if isinstance(x, Tensor)])
        results = [of_part(iter(part)) for part in parts]
        return torch.cat(results) if len(results) > 1 else results[0]


_FUNCTIONS: dict[str, _Sealed] = {}
_CONSTANTS = {"0": False, "1": True, "-": None}


def sealed(
    like: Function, *, by_image: bool = False, copies: int = 1
) -> Callable[[Function], Function]:
    """Mark a function of tensors, numbers, flags and None, passed by position, that is repeatable.

    From the same arguments, `like` makes a tensor with the result's shape and type. `by_image`
    says that the tensors are images and their settings, so that a batch can be taken in parts,
    which are smaller if the function makes many `copies` of an image.
    """

    def decorate(function: Function) -> Function:
        name = f"{function.__module__}.{function.__qualname__}"
        _FUNCTIONS[name] = _Sealed(function, like, by_image, copies)

        @wraps(function)
        def run(*arguments: Any) -> Tensor:
            first = [x for x in arguments if isinstance(x, Tensor)].pop()
            if is_exporting(first) or under_func_transform():
                return function(*arguments)
            if not is_compiling(first):
                return _FUNCTIONS[name](*arguments)
            kinds = "".join([_kind(value) for value in arguments])
            tensors, floats, ints = (
                [value for value, kind in zip(arguments, kinds, strict=True) if kind == wanted]
                for wanted in "tfi"
            )
            return _call(tensors, floats, ints, kinds, name)

        return run

    return decorate


def _kind(value: object) -> str:
    if isinstance(value, bool):
        return "1" if value else "0"
    if isinstance(value, Tensor):
        return "t"
    return "-" if value is None else "f" if isinstance(value, float) else "i"


def _arguments(
    tensors: Sequence[Tensor], floats: Sequence[float], ints: Sequence[int], kinds: str
) -> list[Any]:
    values: dict[str, Iterator[Any]] = {"t": iter(tensors), "f": iter(floats), "i": iter(ints)}
    return [next(values[kind]) if kind in values else _CONSTANTS[kind] for kind in kinds]


@contextmanager
def _as_ordinary_code() -> Iterator[None]:
    """Undo what running inside an operator or a compiled graph switches off, autograd above all."""
    keys = torch._C.DispatchKey
    include, exclude = (
        torch._C._dispatch_tls_local_include_set(),
        torch._C._dispatch_tls_local_exclude_set(),
    )
    for key in (keys.AutogradFunctionality, keys.AutogradOther, keys.ADInplaceOrView):
        exclude = exclude.remove(key)
    with (
        torch._C._ForceDispatchKeyGuard(include, exclude),
        torch.inference_mode(False),
        torch.utils._python_dispatch._disable_current_modes(),
        SEALED.on(),
    ):
        yield


@torch.library.custom_op("lowlight_torch::call", mutates_args=())
def _call(
    tensors: list[Tensor], floats: list[float], ints: list[int], kinds: str, name: str
) -> Tensor:
    with _as_ordinary_code(), torch.no_grad():
        arguments = _arguments([x.detach() for x in tensors], floats, ints, kinds)
        return _FUNCTIONS[name](*arguments).contiguous()


@_call.register_fake
def _(tensors: list[Tensor], floats: list[float], ints: list[int], kinds: str, name: str) -> Tensor:
    like = _FUNCTIONS[name].like(*_arguments(tensors, floats, ints, kinds))
    return like.new_empty(like.shape)


@torch.library.custom_op("lowlight_torch::call_backward", mutates_args=())
def _gradients(
    grad: Tensor,
    wanted: list[bool],
    tensors: list[Tensor],
    floats: list[float],
    ints: list[int],
    kinds: str,
    name: str,
) -> list[Tensor]:
    sealed = _FUNCTIONS[name]

    def of_part(grad: Tensor, *part: Tensor) -> Sequence[Tensor]:
        tensors = [x.detach().requires_grad_(w) for x, w in zip(part, wanted, strict=True)]
        inputs = [x for x in tensors if x.requires_grad]
        result = sealed.function(*_arguments(tensors, floats, ints, kinds))
        if not result.requires_grad:
            return [torch.zeros_like(x) for x in inputs]
        return torch.autograd.grad(result, inputs, grad, materialize_grads=True)

    with _as_ordinary_code(), torch.enable_grad():
        grads = [of_part(*part) for part in sealed.parts([grad, *tensors])]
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
    # An empty list counts as one of tensors, and wants a list of gradients.
    others: Iterator[Any] = (
        [] if isinstance(other, list) and not other else None for other in ctx.others
    )
    return [next(grads) if wanted else None for wanted in ctx.wanted], *others


_call.register_autograd(_backward, setup_context=_save)
