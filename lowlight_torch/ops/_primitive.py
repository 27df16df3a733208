"""Kernels that carry their own gradient rule, and the one place that knows how PyTorch runs them.

A kernel is a plain function over tensors with any leading dimensions, free to work in place on its
own temporaries. Autograd and `torch.func` see one node. `torch.compile` sees one opaque operator,
which keeps solver loops and pyramid stencils out of its slow code generator. `torch.export` sees
the tensor ops themselves, so exported graphs need nothing from this package.
"""

from collections.abc import Callable
from typing import Any, ParamSpec

import torch
from torch import Tensor
from torch.autograd import forward_ad

P = ParamSpec("P")
Stencil = Callable[[Tensor, list[int]], Tensor]


def under_func_transform() -> bool:
    """Whether the caller runs inside `torch.func.vmap`, `grad` or their kin."""
    return torch._C._are_functorch_transforms_active()


def needs_gradient(*values: object) -> bool:
    """Whether autograd may record work on these values."""
    # Inside vmap, requires_grad reads False whatever the truth.
    return (
        under_func_transform()
        or forward_ad._current_level >= 0
        or (
            torch.is_grad_enabled()
            and any(isinstance(value, Tensor) and value.requires_grad for value in values)
        )
    )


def primitive(
    kernel: Callable[P, Tensor],
    *,
    shape: Callable[P, tuple[int, ...]],
    save: Callable[..., None] = lambda ctx, inputs, output: None,
    backward: Callable[..., Any] | None = None,
) -> Callable[P, Tensor]:
    """Wrap `kernel`, whose arguments are annotated and passed by position, tensors first.

    `shape` gives the result's shape. `save` and `backward` are an autograd function's
    `setup_context` and `backward`; without them the kernel takes detached tensors only.
    """
    name = kernel.__name__.strip("_")

    def untracked(*args: Any) -> Tensor:
        # Autograd's bookkeeping of views is a third of the time that a small operator takes.
        with torch._C._AutoDispatchBelowADInplaceOrView():
            return kernel(*args)  # type: ignore[call-arg]

    operator = torch.library.custom_op(
        f"lowlight_torch::{name}",
        lambda *args: untracked(*args).contiguous(),
        mutates_args=(),
        schema=torch.library.infer_schema(kernel, mutates_args=()),
    )
    operator.register_fake(lambda *args: args[0].new_empty(shape(*args)))  # type: ignore[call-arg]
    if backward is not None:
        operator.register_autograd(backward, setup_context=save)

    def vmap(info: Any, dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        def mapped_first(arg: Tensor, dim: int | None) -> Tensor:
            return arg.expand(info.batch_size, *arg.shape) if dim is None else arg.movedim(dim, 0)

        pairs = zip(args, dims, strict=True)
        return run(*(mapped_first(a, dim) if isinstance(a, Tensor) else a for a, dim in pairs)), 0

    rules: dict[str, Any] = {
        "forward": untracked,
        "setup_context": save,
        "backward": backward,
        "vmap": vmap,
    }
    node: Any = type(
        name,
        (torch.autograd.Function,),
        {key: staticmethod(rule) for key, rule in rules.items() if rule is not None},
    )

    def run(*args: Any, **kwargs: Any) -> Tensor:
        if torch.compiler.is_exporting():
            return kernel(*args, **kwargs)
        if torch.compiler.is_compiling():
            return operator(*args)
        return node.apply(*args) if needs_gradient(*args) else untracked(*args)

    return run


def linear_primitive(
    apply: Stencil,
    transpose: Stencil,
    plane: Callable[[Tensor, list[int]], tuple[int, int]] = lambda x, _: (x.shape[-2], x.shape[-1]),
) -> Stencil:
    """Wrap a linear map on planes. Its gradient is its transpose, so backward saves nothing.

    Both directions get the same list of integers. `plane` gives the result's height and width.
    """

    def kernel(x: Tensor, options: list[int], size: list[int], transposed: bool) -> Tensor:
        return (transpose if transposed else apply)(x, options)

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, options, _, transposed = inputs
        ctx.reverse = (options, list(x.shape[-2:]), not transposed)

    kernel.__name__ = apply.__name__
    step = primitive(
        kernel,
        shape=lambda x, options, size, transposed: (*x.shape[:-2], *size),
        save=save,
        backward=lambda ctx, grad: (step(grad, *ctx.reverse), None, None, None),
    )
    return lambda x, options: step(x, options, list(plane(x, options)), False)
