"""Compiled methods give eager's result and gradient, and compile once for all sizes."""

from importlib import import_module

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS
from lowlight_torch._runtime import strips
from tests.contract.frames import assert_agrees_on_hard_frames
from tests.contract.subject import Subject, every_method, relative_error
from tests.scenes import scene

pytestmark = pytest.mark.usefixtures("quiet_tracers")
opaque = import_module("lowlight_torch._runtime.opaque")


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def graphs():
    return torch._dynamo.utils.counters["stats"]["unique_graphs"]


@pytest.mark.smoke
def test_all_compile_to_one_graph_in_one_process():
    """Methods that shared a function would run into the compiler's limit of eight variants."""
    for name in METHODS:
        method = Subject(name)
        arguments = method.arguments(scene(2, 3, 9, 9))
        for subject in (method.module(), method.function):
            compiled = torch.compile(subject, fullgraph=True, backend="eager")
            assert_close(compiled(*arguments), subject(*arguments))


@pytest.mark.smoke
def test_the_callers_graph_serves_every_size_forward_and_backward(method):
    layer = method.learned()
    compiled = torch.compile(layer, dynamic=True, fullgraph=True, backend="aot_eager")
    before = graphs()
    for shape in ((2, 3, 20, 24), (5, 3, 9, 37), (4, 3, 33, 18)):
        arguments = [x.requires_grad_() for x in method.arguments(scene(*shape) * 1.2 - 0.05)]
        inputs, results = (
            (*arguments, *layer.parameters()),
            [f(*arguments) for f in (compiled, layer)],
        )
        assert_close(*results)
        assert_close(*(torch.autograd.grad(x.square().sum(), inputs) for x in results))
    assert graphs() == before + 1


def test_a_batch_that_is_taken_in_parts_keeps_each_images_settings(method, monkeypatch):
    settings = {key: x.requires_grad_() for key, x in method.per_image(5, torch.float64).items()}
    arguments = [x.requires_grad_() for x in method.arguments(scene(5, 3, 12, 13).double())]
    compiled = torch.compile(method.function, fullgraph=True, backend="eager")

    def result_and_gradients(function):
        result, inputs = function(*arguments, **settings), (*arguments, *settings.values())
        return result, torch.autograd.grad(result.sum(), inputs, materialize_grads=True)

    whole = result_and_gradients(method.function)
    monkeypatch.setattr(strips, "CPU_STRIP_PIXELS", 12 * 13)
    assert_close(result_and_gradients(method.function), whole)
    assert_close(result_and_gradients(compiled), whole)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.float64])
def test_types_grey_and_inference_mode(dtype):
    layer, image = ll.Brightening(), scene(2, 2, 1, 20, 24)
    image = (image if dtype.is_floating_point else image * 255).to(dtype)
    with torch.inference_mode():
        compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
        assert torch.equal(compiled(image), layer(image))


def test_a_denoiser_is_compiled_with_the_callers_graph():
    layer, image = ll.IlluminationFusion(denoiser=nn.Conv2d(3, 3, 1)), scene(2, 3, 20, 24)
    compiled = torch.compile(layer, dynamic=True, fullgraph=True, backend="aot_eager")
    weights = [
        torch.autograd.grad(f(image).sum(), layer.denoiser.weight) for f in (compiled, layer)
    ]
    assert_close(*weights)


def test_the_backward_pass_computes_nothing_again_and_leaves_nothing(monkeypatch):
    calls, recorded = [], opaque._recorded
    monkeypatch.setattr(opaque, "_recorded", lambda *x: calls.append(x[-1]) or recorded(*x))
    layer, image = ll.Brightening(), scene(2, 3, 12, 13).requires_grad_()
    compiled = torch.compile(layer, fullgraph=True)
    (expected,) = torch.autograd.grad(layer(image).square().sum(), image)
    loss = compiled(image).square().sum()
    assert len(opaque._RECORDS) == 1
    assert_close(torch.autograd.grad(loss, image, retain_graph=True)[0], expected)
    assert (len(calls), len(opaque._RECORDS)) == (1, 0)
    assert_close(torch.autograd.grad(loss, image)[0], expected)  # This one has to.
    compiled(image)
    assert len(opaque._RECORDS) == 0


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 1), (1, 2), (0, 2), (2, 1, 0), (0, 0, 1)])
def test_slices_of_one_tensor_fuse_like_copies_of_them(order):
    (bracket,) = Subject("mertens_fusion").arguments(scene(1, 3, 20, 24))
    slices = [bracket[:, index] for index in order]
    assert torch.equal(ll.MertensFusion()(slices), ll.MertensFusion()([x.clone() for x in slices]))


@pytest.mark.smoke
@pytest.mark.parametrize("name", every_method("mertens_fusion"))
@torch.no_grad()  # as the hard frames are run; torch compiles again when this changes
def test_one_graph_serves_every_size_and_meets_the_hard_frames(name):
    method = Subject(name)
    layer = method.module()
    compiled = torch.compile(layer, dynamic=True, fullgraph=True)
    compiled(*method.arguments(scene(1, 3, 600, 704)))
    before = graphs()
    for size in ((301, 403), (512, 512), (997, 310)):
        arguments = method.arguments(scene(1, 3, *size))
        assert_close(compiled(*arguments), layer(*arguments))
    assert_agrees_on_hard_frames(method, compiled, layer, size=(270, 301))
    assert graphs() == before


@pytest.mark.parametrize("name", every_method("brightening"))
def test_a_compiled_model_trains_as_an_eager_one(name):
    torch.manual_seed(0)
    method, image = Subject(name), scene(2, 3, 90, 101)
    layer, head = method.learned(), nn.Conv2d(3, 3, 1)

    def model(*arguments):
        return head(layer(*arguments))

    gradients = []
    for run in (torch.compile(model, fullgraph=True), model):
        inputs = [x.clone().requires_grad_() for x in method.arguments(image)]
        loss = run(*inputs).square().sum()
        pixels, *settings = torch.autograd.grad(loss, [inputs[0], *layer.parameters()])
        gradients.append((pixels, torch.cat(settings)))
    for compiled, eager in zip(*gradients, strict=True):
        # LIME's hundred steps amplify the head's rounding, up to the residual at which they stop.
        assert relative_error(compiled, eager) < (1e-4 if name == "lime" else 1e-5)
