"""Compiled code that is called directly gives what a checked call gives."""

import pytest
import torch
from torch.testing import assert_close

from lowlight_torch._runtime import inductor, shortcut
from lowlight_torch._runtime.shortcut import Compiled

pytestmark = pytest.mark.usefixtures("quiet_tracers")


@pytest.fixture
def checked_calls(monkeypatch):
    """The numbers of each call that went through `torch.compile`, whose graphs run as they are."""
    calls, sizes = [], shortcut.sizes
    monkeypatch.setattr(inductor, "compile_graph", lambda graph, inputs: graph.forward)
    monkeypatch.setattr(
        shortcut, "sizes", lambda *numbers: calls.append(numbers) or sizes(*numbers)
    )
    torch.compiler.reset()
    return calls


def one_result(sizes, a, unused, b):
    return b * sizes.shape[1] - a


def two_results(sizes, a, unused, b):
    return b + sizes.shape[1], a - b


def returns_an_input(sizes, a, unused, b):
    return a, a * b


@pytest.mark.parametrize(
    ("function", "checks"), [(one_result, 3), (two_results, 3), (returns_an_input, 6)]
)
def test_each_shape_is_checked_once_if_the_graph_is_the_whole_call(function, checks, checked_calls):
    compiled = Compiled(function)
    for number, shape in [(2, (4, 5)), (3, (4, 5)), (3, (6, 7))] * 2:
        tensors = [torch.rand(shape) for _ in range(3)]
        assert_close(compiled((number,), tensors), function(torch.empty(0, number), *tensors))
    assert len(checked_calls) == checks


def test_resetting_the_compiler_forgets_the_shortcuts(checked_calls):
    compiled, tensors = Compiled(one_result), [torch.rand(4, 5) for _ in range(3)]
    for _ in range(3):
        compiled((2,), tensors)
        compiled((2,), tensors)
        torch.compiler.reset()
    assert len(checked_calls) == 3
