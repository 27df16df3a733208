"""Inductor, set up for stencils."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

_OPTIONS: dict[str, Any] = {
    "assert_indirect_indexing": False,  # Indices are in range by construction.
    "cpp.enable_floating_point_contract_flag": "fast",  # Fused multiply-adds, as on a GPU.
    # These cost compile time, and gain nothing on stencils.
    "pattern_matcher": False,
    "cpp.enable_loop_tail_vec": False,
}
# A long expression that is cut in two costs a CPU one more pass over memory.
_CPU_OPTIONS = {"realize_acc_reads_threshold": 40, "realize_opcount_threshold": 150}


def compile_graph(graph: torch.fx.GraphModule, inputs: list[Any]) -> Callable[..., Any]:
    from torch._inductor.compile_fx import compile_fx
    from torch._inductor.decomposition import select_decomp_table

    on_cpu = all(x.is_cpu for x in inputs if isinstance(x, Tensor))
    options = _OPTIONS | (_CPU_OPTIONS if on_cpu else {})
    table, cat = dict(select_decomp_table()), torch.ops.aten.cat.default
    table[cat] = partial(_planar, table[cat])
    code: Any = compile_fx(graph, inputs, _without_idle_algebra, options, table)
    return code


def _planar(cat: Callable[..., Any], tensors: Sequence[Tensor], dim: int = 0) -> Any:
    """Single channels, joined in four or five dimensions, would be laid out channels last.

    The gradient of every `split` is such a join, and the loops that read it would not vectorise.
    """
    first = tensors[0]
    if first.ndim in (4, 5) and dim % first.ndim == 1:
        return torch.cat([x[None, None] for x in tensors], 3)[0, 0]
    return cat(tensors, dim)


def _without_idle_algebra(*args: Any, **kwargs: Any) -> Any:
    """Compile one graph, forward or backward, in three quarters of the time.

    To find a load's stride, Inductor first has SymPy simplify the index. That is slow, and only
    of use if the index has a quotient or a remainder. It does not change the code.
    """
    from torch._inductor.codegen import cpp
    from torch._inductor.compile_fx import compile_fx_inner

    home = sys.modules[getattr(cpp, "stride_at_vec_range", compile_graph).__module__]
    names, name = vars(home), "simplify_index_in_vec_range"
    if (simplify := names.get(name)) is None:
        return compile_fx_inner(*args, **kwargs)
    names[name] = lambda x, *rest: x if x.is_polynomial() else simplify(x, *rest)
    try:
        return compile_fx_inner(*args, **kwargs)
    finally:
        names[name] = simplify
