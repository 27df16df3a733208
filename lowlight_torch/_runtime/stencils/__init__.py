"""The one place that chooses how a stencil runs.

A stencil is defined in `ops`, with convolutions and pools. That plain form launches the fewest
kernels and makes the smallest graphs, so accelerators and exporters run it as it stands. A back
end that does better with another kernel has a function of the same name in its module.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import FUSING, is_accelerator, is_exporting, is_fusing
from lowlight_torch._runtime.opaque import opaque
from lowlight_torch._runtime.stencils import cpu, exported, fused, fused_cpu
from lowlight_torch._runtime.stencils.taps import Taps, by_taps, on_both_axes

F = TypeVar("F", bound=Callable[..., Tensor])

_BACK_ENDS = {
    "accelerator": (),
    "cpu": (cpu,),
    "fused": (fused,),
    "fused cpu": (fused_cpu, fused, cpu),
    "export": (exported,),
}
# For each stencil, by name, the function that each back end runs.
KERNELS: dict[str, dict[str, Callable[..., Tensor]]] = {}


def back_end(x: Tensor) -> str:
    if is_exporting(x):
        return "export"
    if is_fusing(x):  # The CPU's kernels need the least size that a stage has.
        return "fused cpu" if FUSING.holds and not is_accelerator(x) else "fused"
    if is_accelerator(x):  # The caller's compiler would let a convolution fall to TF32.
        return "fused" if torch.compiler.is_dynamo_compiling() else "accelerator"
    return "cpu"


def stencil(plain: F) -> F:
    """Mark the definition of a stencil. Its arguments go by position, a tensor first."""
    name = plain.__name__.strip("_")
    kernels = KERNELS[name] = {
        key: next((getattr(module, name) for module in modules if hasattr(module, name)), plain)
        for key, modules in _BACK_ENDS.items()
    }

    @wraps(plain)
    def run(x: Tensor, *options: Any) -> Tensor:
        return kernels[back_end(x)](x, *options)

    return cast(F, run)


def separable(taps: Taps) -> Callable[[F], F]:
    """Mark the definition of a filter from `x` to a `height` and a `width`, and give its taps."""

    def decorate(plain: F) -> F:
        @opaque(like=lambda x, height, width: x.new_empty(*x.shape[:-2], height, width))
        @wraps(plain)
        def run(x: Tensor, height: int, width: int) -> Tensor:
            if (where := back_end(x)) in ("accelerator", "export"):
                return plain(x, height, width)
            kernel = fused_cpu.pyramid_step if where == "fused cpu" and taps.step else on_both_axes
            return by_taps(kernel, x, (height, width), taps)

        return cast(F, run)

    return decorate
