"""Gradient rules, written once: autograd and `torch.func` see one node, and tracers see inside."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import FUSING, full_precision, needs_gradient

Kernel = Callable[..., Tensor]


def with_gradient_rule(
    kernel: Kernel, save: Callable[..., None], backward: Any, jvp: Any = None
) -> Kernel:
    """Wrap `kernel`, which takes any leading dimensions, and its arguments by position.

    It may work in place on its own temporaries. `save`, `backward` and `jvp` are an autograd
    function's `setup_context`, `backward` and `jvp`.
    """

    def forward(*args: Any) -> Tensor:
        return kernel(*args).detach()  # Autograd would forbid work in place on a view.

    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.is_fusing = FUSING.is_on
        save(ctx, inputs, output)

    def backward_as_forward(ctx: Any, grad: Tensor) -> Any:
        with FUSING.on(when=ctx.is_fusing), full_precision(grad.device):
            return backward(ctx, grad)

    def vmap(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        pairs = list(zip(args, dims, strict=True))
        ndim = max(x.ndim + (dim is None) for x, dim in pairs if isinstance(x, Tensor))

        def mapped_first(x: Tensor, dim: int | None) -> Tensor:
            x = x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            return x[:, *[None] * (ndim - x.ndim)]

        return run(*(mapped_first(x, dim) if isinstance(x, Tensor) else x for x, dim in pairs)), 0

    rules: Any = {"forward": forward, "setup_context": setup_context, "vmap": vmap}
    rules |= {"backward": backward_as_forward} | ({"jvp": jvp} if jvp else {})
    members = {key: staticmethod(rule) for key, rule in rules.items()}
    node: Any = type(kernel.__name__.strip("_"), (torch.autograd.Function,), members)

    def run(*args: Any) -> Tensor:
        is_recorded = not torch.compiler.is_dynamo_compiling() and needs_gradient(*args)
        return node.apply(*args) if is_recorded else kernel(*args)

    return run


def _linear(x: Tensor, apply: Kernel, transpose: Kernel) -> Tensor:
    return apply(x)


# `linear(x, apply, transpose)`: each of the two maps is the other's gradient, so nothing is saved.
linear: Kernel = with_gradient_rule(
    _linear,
    lambda ctx, inputs, _: setattr(ctx, "maps", inputs[1:]),
    lambda ctx, grad: (linear(grad, *ctx.maps[::-1]), None, None),
    lambda ctx, tangent, *_: linear(tangent, *ctx.maps),
)


def _product(left: Tensor, right: Tensor, multiply: Kernel) -> Tensor:
    return multiply(left, right)


def _product_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    left, right = ctx.saved_tensors
    factors = zip(ctx.needs_input_grad, [(grad, right.mT), (left.mT, grad)], strict=False)
    return *(product(*pair) if is_needed else None for is_needed, pair in factors), None


def _product_jvp(ctx: Any, d_left: Tensor, d_right: Tensor, _: None) -> Tensor:
    left, right = ctx.saved_tensors
    return product(d_left, right) + product(left, d_right)


def save_tensors(ctx: Any, *tensors: Tensor) -> None:
    """Save the tensors both for `backward` and for `jvp`."""
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


_recorded_product = with_gradient_rule(
    _product, lambda ctx, inputs, _: save_tensors(ctx, *inputs[:2]), _product_backward, _product_jvp
)


def product(left: Tensor, right: Tensor, multiply: Kernel = torch.matmul) -> Tensor:
    """`left @ right`, out of autocast's reach in both directions."""
    return _recorded_product(left, right, multiply)


def for_gradient(rule: Kernel, value: Tensor, *inputs: Tensor) -> Tensor:
    """`value`, given derivatives by `rule(value, *inputs)`, which runs only if they are wanted."""
    return rule(value, *inputs) if needs_gradient(*inputs) else value
