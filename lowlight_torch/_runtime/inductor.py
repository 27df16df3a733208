"""Inductor, set up for stencils. Importing it takes seconds, so that waits for the first stage."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._inductor.codegen import cpp
from torch._inductor.compile_fx import compile_fx, compile_fx_inner
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files

_aten = torch.ops.aten


class _PlanarJoins(CustomGraphPass):
    """Join channels in more than five dimensions, where no layout counts as channels last.

    Single channels would be laid out so, and the loops that read them would not vectorise. The
    gradient of every `split` is such a join.
    """

    def __call__(self, graph: torch.fx.Graph) -> None:
        for node in graph.find_nodes(op="call_function", target=_aten.cat.default):
            arguments: tuple[Any, ...] = (*node.args, 0)
            parts, dim = arguments[:2]
            ndim = node.meta["val"].ndim
            if ndim not in (4, 5) or dim % ndim != 1:
                continue
            with graph.inserting_before(node):
                parts = [_twice(graph, _aten.unsqueeze.default, x) for x in parts]
                joined = graph.call_function(_aten.cat.default, (parts, 3))
                node.replace_all_uses_with(_twice(graph, _aten.squeeze.dim, joined))
            graph.erase_node(node)

    def uuid(self) -> bytes:
        return get_hash_for_files((__file__,))


def _twice(graph: torch.fx.Graph, operator: Any, x: torch.fx.Node) -> torch.fx.Node:
    return graph.call_function(operator, (graph.call_function(operator, (x, 0)), 0))


_OPTIONS: dict[str, Any] = {
    "assert_indirect_indexing": False,  # Indices are in range by construction.
    "cpp.enable_floating_point_contract_flag": "fast",  # Fused multiply-adds, as on a GPU.
    # These cost compile time, and gain nothing on stencils.
    "pattern_matcher": False,
    "cpp.enable_loop_tail_vec": False,
}
_CPU_OPTIONS = {
    "post_grad_custom_pre_pass": _PlanarJoins(),
    # A long expression that is cut in two costs one more pass over memory.
    "realize_acc_reads_threshold": 40,
    "realize_opcount_threshold": 150,
}


def compile_graph(graph: torch.fx.GraphModule, inputs: list[Any]) -> Callable[..., Any]:
    on_cpu = all(x.is_cpu for x in inputs if isinstance(x, Tensor))
    options = _OPTIONS | (_CPU_OPTIONS if on_cpu else {})
    code: Any = compile_fx(graph, inputs, _without_idle_algebra, options)
    return code


def _without_idle_algebra(*args: Any, **kwargs: Any) -> Any:
    """Compile one graph, forward or backward, in three quarters of the time.

    To find a load's stride, Inductor first has SymPy simplify the index. That is slow, and only
    of use if the index has a quotient or a remainder. No option skips it.
    """
    home = sys.modules[getattr(cpp, "stride_at_vec_range", compile_graph).__module__]
    names, name = vars(home), "simplify_index_in_vec_range"
    if (simplify := names.get(name)) is None:
        return compile_fx_inner(*args, **kwargs)
    names[name] = lambda x, *rest: x if x.is_polynomial() else simplify(x, *rest)
    try:
        return compile_fx_inner(*args, **kwargs)
    finally:
        names[name] = simplify
