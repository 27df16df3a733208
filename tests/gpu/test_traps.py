"""What would go wrong beside TF32, CUDA graphs or a missing Triton, shown without a GPU."""

import inspect
from types import SimpleNamespace

import pytest
import torch
import torch._inductor.exc
import torch.nn.functional as F
from functorch.compile import make_boxed_func
from torch._dynamo.backends.common import aot_autograd
from torch._dynamo.mutation_guard import GenerationTracker
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import lowlight_torch as ll
from lowlight_torch._runtime import compiler, opaque, stage
from lowlight_torch._runtime.modes import OPAQUE
from lowlight_torch._runtime.stencils import convolution
from tests.contract.frames import hard_frames
from tests.contract.subject import Subject, every_method
from tests.devices import take_the_accelerators_path, tensors_kept_by
from tests.gpu import why_unavailable
from tests.scenes import scene

pytestmark = pytest.mark.usefixtures("quiet_tracers")
counters = torch._dynamo.utils.counters


@pytest.fixture(autouse=True)
def _fresh_compiler(monkeypatch):
    torch.compiler.reset()
    monkeypatch.setattr(compiler, "_failed_devices", set())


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
    compiler._failed_devices.add("cpu")  # Only the caller's graphs are counted.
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
    assert not [graph for graph in graphs if "lowlight_torch" in graph.code]


@pytest.mark.parametrize("through", ["a method", "the op"])
def test_a_long_solve_is_not_unrolled_at_a_fixed_size(accelerator, monkeypatch, through):
    def solved(x):
        if through == "a method":
            return ll.functional.lime(x)
        return ll.ops.solve_illumination(x, 9 * x[..., 1:], 9 * x[..., 1:, :], 25)

    monkeypatch.setattr(compiler, "_failed_devices", {"cpu"})
    graphs, image = [], scene(2, 3, 20, 24).double().requires_grad_()
    backend = aot_autograd(
        fw_compiler=lambda graph, _: graphs.append(graph) or make_boxed_func(graph)
    )
    results = [run(image) for run in (torch.compile(solved, backend=backend), solved)]
    assert_close(*results)
    assert_close(*(torch.autograd.grad(x.square().sum(), image) for x in results))
    assert len(graphs) == 2
    assert all("lowlight_torch" in x.code and len(x.graph.nodes) < 600 for x in graphs)


@pytest.mark.parametrize("name", ["TritonMissing", "GPUTooOldForTriton"])
def test_without_triton_it_warns_and_runs(accelerator, monkeypatch, name):
    def fail(*_):
        frame = inspect.currentframe()
        device = [SimpleNamespace(name="old GPU", major=6, minor=1)] * (name != "TritonMissing")
        raise getattr(torch._inductor.exc, name)(*device, frame)

    monkeypatch.setattr(compiler, "_compiled", lambda *_: fail)
    layer, images = ll.Brightening(), scene(2, 3, 20, 24)
    with pytest.warns(UserWarning, match=r"runs uncompiled.*(?i:triton)"):
        assert_close(torch.compile(layer, backend="eager", dynamic=True)(images), layer(images))


def test_the_operator_builds_a_convolutions_weights_once_a_call(accelerator, monkeypatch):
    built, filled = [], convolution._filled
    monkeypatch.setattr(convolution, "_filled", lambda *x: built.append(x[0]) or filled(*x))
    compiler._failed_devices.add("cpu")
    torch.compile(ll.MertensFusion(), backend="eager", dynamic=True)(scene(2, 4, 3, 40, 44))
    assert len(built) == len(set(built)) > 2


def test_a_first_call_keeps_no_tensor(accelerator, method, monkeypatch):
    """This runs the stages uncompiled. The pretend GPU checks the same of compiled ones."""
    monkeypatch.setattr(convolution, "_KEPT", {})
    compiler._failed_devices.add("cpu")
    compiled = torch.compile(method.function, backend="eager", dynamic=True)
    arguments = method.arguments(scene(2, 3, 20, 24))
    assert tensors_kept_by(lambda: compiled(*arguments)) == []


def test_an_eager_call_does_keep_its_weights(accelerator, monkeypatch):
    monkeypatch.setattr(convolution, "_KEPT", {})
    assert [5, 5] in tensors_kept_by(lambda: ll.ops.binomial_blur(torch.rand(9, 9)))


_softened = stage(halo=None)(F.softsign)


@opaque(like=lambda x: x)
def _with_a_stage(x):
    return _softened(x)


def test_stages_neither_count_as_steps_nor_become_cuda_graphs(accelerator, monkeypatch):
    """A later step's graph may overwrite results, and a nested graph waits on a lock for ever."""
    config, seen = torch._inductor.config, []
    spy = {"post_grad_custom_post_pass": lambda _: seen.append(config.triton.cudagraphs)}
    monkeypatch.setattr(compiler, "_OPTIONS", compiler._OPTIONS | spy)
    compiled = torch.compile(_with_a_stage, backend="eager", dynamic=True, fullgraph=True)
    plain = torch.compile(lambda x: x + 1, backend="eager", dynamic=True)

    def steps_in(function):
        before = GenerationTracker.generation
        function(torch.rand(2, 1, 8, 9))
        return GenerationTracker.generation - before

    with config.patch({"triton.cudagraphs": True}):  # as TORCHINDUCTOR_CUDAGRAPHS=1 sets it
        assert [steps_in(compiled) for _ in range(2)] == [steps_in(plain) for _ in range(2)]
    assert seen == [False]
    with OPAQUE.on({}):
        assert steps_in(_softened) > 0


@pytest.mark.skipif(bool(why_unavailable()), reason=f"{why_unavailable()}")
def test_bimef_keeps_to_its_budget_of_eager_launches():
    from tests.gpu.counting import count

    layer, image = ll.BIMEF(validate_args=False), torch.empty(1, 3, 1080, 1920, device="meta")
    assert len(count(lambda: layer(image)).names) <= 1333
