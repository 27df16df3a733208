"""Kernels that carry their own gradient rule.

A kernel is a plain function over tensors with any leading dimensions, free to work in place on its
own temporaries. Autograd and `torch.func` see one node, and the compiler one opaque operator.
Exporters see the tensor code itself, so their graphs need nothing from this package.
"""

from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import (
    full_precision,
    is_compiling,
    is_exporting,
    is_fusing,
    needs_gradient,
)

P = ParamSpec("P")
# From planes, the result's height and width, and whole-number options, to planes.
LinearMap = Callable[..., Tensor]


def primitive(
    kernel: Callable[P, Tensor],
    *,
    shape: Callable[P, tuple[int, ...]],
    save: Callable[..., None],
    backward: Callable[..., Any],
) -> Callable[P, Tensor]:
    """Wrap `kernel`, whose arguments are annotated and passed by position, tensors first.

    `shape` gives the result's shape. `save` and `backward` are an autograd function's
    `setup_context` and `backward`.
    """
    name = kernel.__name__.strip("_")

    def untracked(*args: Any) -> Tensor:
        return kernel(*args).detach()  # type: ignore[call-arg]

    operator = torch.library.custom_op(
        f"lowlight_torch::{name}",
        lambda *args: untracked(*args).contiguous(),
        mutates_args=(),
        schema=torch.library.infer_schema(kernel, mutates_args=()),
    )
    operator.register_fake(lambda *args: args[0].new_empty(shape(*args)))  # type: ignore[call-arg]
    operator.register_autograd(backward, setup_context=save)

    def vmap(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        def mapped_first(arg: Tensor, dim: int | None) -> Tensor:
            return arg.expand(info.batch_size, *arg.shape) if dim is None else arg.movedim(dim, 0)

        pairs = zip(args, dims, strict=True)
        return run(*(mapped_first(a, dim) if isinstance(a, Tensor) else a for a, dim in pairs)), 0

    rules = {"forward": untracked, "setup_context": save, "backward": backward, "vmap": vmap}
    node: Any = type(
        name,
        (torch.autograd.Function,),
        {key: staticmethod(rule) for key, rule in rules.items()},  # type: ignore[arg-type]
    )

    def run(*args: Any, **kwargs: Any) -> Tensor:
        if is_exporting(args[0]):
            return kernel(*args, **kwargs)
        if is_compiling(args[0]) or is_fusing(args[0]):
            return operator(*args)
        return node.apply(*args) if needs_gradient(*args) else untracked(*args)

    return run


def linear_primitive(apply: LinearMap, transpose: LinearMap) -> tuple[LinearMap, LinearMap]:
    """Wrap a linear map and its transpose. Each is the other's gradient, so nothing is saved."""

    def kernel(x: Tensor, size: list[int], options: list[int], transposed: bool) -> Tensor:
        return (transpose if transposed else apply)(x, size, *options)

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, _, options, transposed = inputs
        ctx.reverse = (list(x.shape[-2:]), options, not transposed)

    kernel.__name__ = apply.__name__
    step = primitive(
        kernel,
        shape=lambda x, size, options, transposed: (*x.shape[:-2], *size),
        save=save,
        backward=lambda ctx, grad: (step(grad, *ctx.reverse), None, None, None),
    )

    def direction(transposed: bool) -> LinearMap:
        def run(x: Tensor, size: Sequence[int], *options: int) -> Tensor:
            return step(x, list(size), list(options), transposed)

        return run

    return direction(False), direction(True)


class _Linear(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, apply: Any, transpose: Any, *constants: Tensor) -> Tensor:
        with full_precision(x.device):  # The backward pass may run under autocast too.
            return apply(x, *constants)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, apply, transpose, *constants = inputs
        ctx.reverse = (transpose, apply)
        ctx.save_for_backward(*constants)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        constants = ctx.saved_tensors
        return _Linear.apply(grad, *ctx.reverse, *constants), *[None] * (2 + len(constants))


def linear(
    x: Tensor, apply: Callable[..., Tensor], transpose: Callable[..., Tensor], *constants: Tensor
) -> Tensor:
    """`apply(x, *constants)`, with `transpose` for its gradient. A stage's compiler sees inside."""
    if needs_gradient(x) and not is_compiling(x):
        return _Linear.apply(x, apply, transpose, *constants)
    return apply(x, *constants)


def matrix_product(rows: Tensor, x: Tensor, columns: Tensor) -> Tensor:
    """`rows @ x @ columns.T` for constant matrices, out of autocast's reach in both directions."""
    return linear(
        x,
        lambda x, rows, columns: rows @ (x @ columns.t()),
        lambda x, rows, columns: rows.t() @ (x @ columns),
        rows,
        columns,
    )


class _Product(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(left: Tensor, right: Tensor) -> Tensor:
        with full_precision(left.device):
            return left @ right

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        left, right = ctx.saved_tensors
        factors = zip(ctx.needs_input_grad, [(grad, right.mT), (left.mT, grad)], strict=True)
        return tuple(_Product.apply(*pair) if is_needed else None for is_needed, pair in factors)


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, likewise, with a gradient to both."""
    if needs_gradient(left, right) and not is_compiling(left):
        return _Product.apply(left, right)
    return left @ right


def for_gradient(rule: Callable[..., Tensor], value: Tensor, *inputs: Tensor) -> Tensor:
    """`value`, given derivatives by `rule(value, *inputs)`, which runs only if they are wanted."""
    return rule(value, *inputs) if needs_gradient(*inputs) else value
