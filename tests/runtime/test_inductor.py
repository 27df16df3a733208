"""The workarounds for Inductor change no value, and leave it as they found it."""

import sys

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from lowlight_torch._runtime import inductor


@pytest.mark.parametrize(
    ("shape", "dim", "joined_in"),
    [((2, 1, 4, 5), 1, 6), ((2, 1, 3, 4, 5), -4, 7), ((2, 1, 4, 5), -1, 4), ((2, 1, 4), 1, 3)],
)
def test_only_channels_are_joined_in_more_dimensions(shape, dim, joined_in):
    def join(a, b):
        return torch.cat([a, b, a], dim)

    parts = torch.rand(shape), torch.rand(shape)
    module = make_fx(join)(*parts)
    inductor._PlanarJoins()(module.graph)
    module.recompile()
    assert torch.equal(module(*parts), join(*parts))
    joins = make_fx(module)(*parts).graph.find_nodes(
        op="call_function", target=torch.ops.aten.cat.default
    )
    assert [node.meta["val"].ndim for node in joins] == [joined_in]


def test_the_simplifier_is_put_back_after_a_failure(monkeypatch):
    home = sys.modules[inductor.cpp.stride_at_vec_range.__module__]
    own, during = home.simplify_index_in_vec_range, []

    def fail():
        during.append(home.simplify_index_in_vec_range)
        raise RuntimeError("no compiler")

    monkeypatch.setattr(inductor, "compile_fx_inner", fail)
    with pytest.raises(RuntimeError, match="no compiler"):
        inductor._without_idle_algebra()
    assert home.simplify_index_in_vec_range is own is not during[0]
