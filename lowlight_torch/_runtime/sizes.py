"""Decisions on a height or width, which an exported graph may leave open."""

from typing import Any

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import FUSING, is_exporting


def is_symbolic(number: Any) -> bool:
    """Whether a tracer leaves this size or float open."""
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return not has_static_value(number)


def has_dynamic_size(x: Tensor) -> bool:
    """Whether `x` is being exported for any height or width."""
    if not is_exporting(x) or torch.jit.is_tracing():
        return False
    return is_symbolic(x.shape[-2]) or is_symbolic(x.shape[-1])


def half_of(size: int) -> int:
    """Half of a size, rounded up: a symbol of its own, if the stage was given one."""
    if not torch.compiler.is_dynamo_compiling() and FUSING.holds:
        from torch.fx.experimental.symbolic_shapes import statically_known_true

        for whole, half in FUSING.holds:
            if statically_known_true(whole == size):
                return half
    return (size + 1) // 2


def at_most(size: Any, limit: Any) -> Any:
    """The smaller of two sizes, without tying a graph to the one that was smaller."""
    return min(size, limit) if _reads_builtins() else torch.sym_min(size, limit)


def at_least(size: Any, limit: Any) -> Any:
    """The larger of two sizes, likewise."""
    return max(size, limit) if _reads_builtins() else torch.sym_max(size, limit)


def _reads_builtins() -> bool:
    """`sym_min` fails in a trace, and on plain numbers in torch 2.9's compiler."""
    return torch.jit.is_tracing() or torch.compiler.is_dynamo_compiling()


def require_fixed_size(x: Tensor, reason: str) -> None:
    """Refuse to export for any height and width."""
    if has_dynamic_size(x):
        raise ValueError(f"cannot export with a dynamic height or width: {reason}")


def limited_depth(x: Tensor, levels: int | None) -> int:
    """`levels`, or as many as halving the shorter side allows if that is fewer."""
    if levels is None:
        require_fixed_size(x, "the depth of the pyramids follows the size; give `levels`")
    depth = 1
    while depth != levels and x.shape[-2] >= 2**depth and x.shape[-1] >= 2**depth:
        depth += 1
    if depth != levels:
        require_fixed_size(x, f"the example is too small for {levels} levels; use a larger one")
    return depth


def refusing_smaller(x: Tensor, side: int) -> Tensor:
    """`x`, in a graph that fails on a side under `side`. ONNX keeps no checks of sizes."""
    if not has_dynamic_size(x):
        return x
    last = torch.full((1,), side - 1, device=x.device)
    return x + x.index_select(-2, last).index_select(-1, last) * 0
