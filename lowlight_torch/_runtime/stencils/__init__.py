"""The one place that chooses how a stencil runs.

A stencil is defined in `ops`, with convolutions and pools. That plain form takes the fewest
launches and makes the smallest graphs, so accelerators and exporters run it as it stands. A back
end that does better with another form has a function of the same name in its module.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import is_accelerator, is_exporting, is_fusing
from lowlight_torch._runtime.opaque import opaque
from lowlight_torch._runtime.stencils import cpu, exported
from lowlight_torch._runtime.stencils.taps import Taps, by_taps

F = TypeVar("F", bound=Callable[..., Tensor])

# The compiler neither fuses a convolution, nor keeps it from TF32.
_BACK_ENDS = {"cpu": vars(cpu), "fused": {"laplacian": cpu.laplacian}, "export": vars(exported)}
# For each stencil, by name, the function that each back end runs.
FORMS: dict[str, dict[str, Callable[..., Tensor]]] = {}


def back_end(x: Tensor) -> str:
    if is_exporting(x):
        return "export"
    if is_fusing(x) or (is_accelerator(x) and torch.compiler.is_dynamo_compiling()):
        return "fused"
    return "accelerator" if is_accelerator(x) else "cpu"


def stencil(plain: F) -> F:
    """Mark the definition of a stencil. Its arguments go by position, a tensor first."""
    name = plain.__name__.strip("_")
    forms = {key: own.get(name, plain) for key, own in _BACK_ENDS.items()}
    forms = FORMS[name] = forms | {"accelerator": plain}

    @wraps(plain)
    def run(x: Tensor, *options: Any) -> Tensor:
        return forms[back_end(x)](x, *options)

    return cast(F, run)


def separable(taps: Taps) -> Callable[[F], F]:
    """Mark the definition of a filter from `x` to a `height` and a `width`, and give its taps."""

    def decorate(plain: F) -> F:
        @opaque(like=lambda x, height, width: x.new_empty(*x.shape[:-2], height, width))
        @wraps(plain)
        def run(x: Tensor, height: int, width: int) -> Tensor:
            if back_end(x) in ("accelerator", "export"):
                return plain(x, height, width)
            return by_taps(x, (height, width), taps)

        return cast(F, run)

    return decorate
