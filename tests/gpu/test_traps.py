"""What would go wrong beside TF32 or CUDA graphs, shown without a GPU."""

import pytest
import torch
from functorch.compile import make_boxed_func
from torch._dynamo.backends.common import aot_autograd
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import lowlight_torch as ll
from lowlight_torch._runtime.stencils import convolution
from tests.contract.frames import hard_frames
from tests.contract.subject import Subject, every_method
from tests.devices import take_the_accelerators_path, tensors_kept_by
from tests.scenes import scene

pytestmark = pytest.mark.usefixtures("quiet_tracers")
counters = torch._dynamo.utils.counters


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.fixture
def accelerator(monkeypatch):
    take_the_accelerators_path(monkeypatch)


@pytest.fixture(params=["cpu", "accelerator"])
def _either_path(request):
    if request.param == "accelerator":
        request.getfixturevalue("accelerator")


class TF32(TorchDispatchMode):
    """Rounds the factors of every matrix product to ten bits, as a GPU may."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.__name__.startswith(("mm.", "bmm.", "mv.")) and args[0].dtype == torch.float32:
            bits = (x.contiguous().view(torch.int32) for x in args)
            args = [((x + 0x1000) & ~0x1FFF).view(torch.float32) for x in bits]
        return func(*args, **kwargs or {})


def levels_moved_by_tf32(run):
    """Flat and blown-out frames are the worst, since a variance is a difference of products."""
    frames = torch.stack(list(hard_frames((90, 128)).values()))
    frames = torch.cat([frames, *(torch.full_like(frames[:1], level) for level in (0.1, 0.45))])
    torch.manual_seed(0)
    plain = run(frames)
    torch.manual_seed(0)
    with TF32():
        return 255 * (run(frames) - plain).abs().max()


def test_the_stand_in_for_tf32_rounds():
    assert levels_moved_by_tf32(lambda x: x @ x.mT) > 1


@pytest.mark.usefixtures("_either_path")
def test_tf32_moves_no_method_by_a_level(method):
    assert levels_moved_by_tf32(method) <= 1


@pytest.mark.usefixtures("_either_path")
def test_tf32_moves_no_night_by_a_level():
    assert levels_moved_by_tf32(ll.transforms.RandomNight(p=1)) <= 1


@pytest.mark.usefixtures("_either_path")
@pytest.mark.parametrize("dynamic", [None, True])
def test_a_float_that_follows_a_schedule_needs_two_graphs_at_most(dynamic):
    layer, images = ll.Brightening(levels=2), scene(2, 3, 12, 14)
    compiled = torch.compile(layer, backend="aot_eager", dynamic=dynamic, fullgraph=True)
    before = counters["stats"]["unique_graphs"]
    for step in range(10):
        layer.strength, layer.sigma = 0.3 + step / 20, 0.2 + step / 50
        assert_close(compiled(images), layer(images))
    assert counters["stats"]["unique_graphs"] - before <= 2


@pytest.mark.parametrize("name", every_method("auto_enhance"))
def test_a_last_smaller_batch_keeps_the_method_in_the_callers_graph(accelerator, name):
    graphs, method = [], Subject(name)
    backend = aot_autograd(
        fw_compiler=lambda graph, _: graphs.append(graph) or make_boxed_func(graph)
    )
    compiled = torch.compile(method.function, backend=backend, fullgraph=True)
    for count in (4, 3, 2):
        arguments = [(x * 255).byte() for x in method.arguments(scene(count, 3, 12, 14))]
        assert_close(compiled(*arguments), method.function(*arguments), atol=1, rtol=0)
    assert len(graphs) == 2
    opaque = [x.args[-1] for g in graphs for x in g.graph.nodes if "lowlight" in str(x.target)]
    is_solved = name in ("bimef", "lime")  # The solver alone is too long to unroll.
    assert opaque == ["lowlight_torch.ops.illumination._solution"] * 2 * is_solved


@pytest.mark.parametrize("through", ["a method", "the op"])
def test_a_solve_is_not_unrolled_at_a_fixed_size(accelerator, through):
    def solved(x):
        if through == "a method":
            return ll.functional.lime(x)
        return ll.ops.solve_illumination(x, 9 * x[..., 1:], 9 * x[..., 1:, :], 25)

    graphs, image = [], scene(2, 3, 20, 24).double().requires_grad_()
    backend = aot_autograd(
        fw_compiler=lambda graph, _: graphs.append(graph) or make_boxed_func(graph)
    )
    results = [run(image) for run in (torch.compile(solved, backend=backend), solved)]
    assert_close(*results)
    assert_close(*(torch.autograd.grad(x.square().sum(), image) for x in results))
    assert len(graphs) == 2
    assert all("lowlight_torch" in x.code and len(x.graph.nodes) < 600 for x in graphs)


def test_the_operator_builds_a_convolutions_weights_once_a_call(accelerator, monkeypatch):
    built, filled = [], convolution._filled
    monkeypatch.setattr(convolution, "_filled", lambda *x: built.append(x[0]) or filled(*x))
    torch.compile(ll.MertensFusion(), backend="eager", dynamic=True)(scene(2, 4, 3, 40, 44))
    assert len(built) == len(set(built)) > 2


def test_a_first_call_keeps_no_tensor(accelerator, method, monkeypatch):
    monkeypatch.setattr(convolution, "_KEPT", {})
    compiled = torch.compile(method.function, backend="eager", dynamic=True)
    arguments = method.arguments(scene(2, 3, 20, 24))
    assert tensors_kept_by(lambda: compiled(*arguments)) == []


def test_an_eager_call_does_keep_its_weights(accelerator, monkeypatch):
    monkeypatch.setattr(convolution, "_KEPT", {})
    assert [5, 5] in tensors_kept_by(lambda: ll.ops.binomial_blur(torch.rand(9, 9)))
