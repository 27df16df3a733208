"""The one place that chooses how a stencil runs.

A stencil is defined in `ops`, with convolutions and pools. That plain form launches the fewest
kernels and makes the smallest graphs, so accelerators and exporters run it as it stands. A back
end that does better with another spelling has a function of the same name in its module.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from torch import Tensor

from lowlight_torch._runtime import exported, fused, sliced
from lowlight_torch._runtime.modes import is_compiling, is_exporting, is_fusing

F = TypeVar("F", bound=Callable[..., Tensor])

_BACK_ENDS = {"accelerator": (), "cpu": (sliced,), "fused": (fused, sliced), "export": (exported,)}
# For each stencil, by name, the function that each back end runs.
SPELLINGS: dict[str, dict[str, Callable[..., Tensor]]] = {}


def back_end(x: Tensor) -> str:
    if is_exporting(x):
        return "export"
    if is_fusing(x):
        return "fused"
    # The caller's compiler would let a convolution fall to TF32.
    return "cpu" if x.is_cpu or is_compiling(x) else "accelerator"


def stencil(plain: F) -> F:
    """Mark the definition of a stencil. Its arguments go by position, a tensor first."""
    name = plain.__name__.strip("_")
    spellings = SPELLINGS[name] = {
        key: next((getattr(module, name) for module in modules if name in module.__all__), plain)
        for key, modules in _BACK_ENDS.items()
    }

    @wraps(plain)
    def run(x: Tensor, *options: Any) -> Tensor:
        return spellings[back_end(x)](x, *options)

    return cast(F, run)
