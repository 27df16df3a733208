"""Compiled and exported methods give eager's result, on photos other than the traced ones."""

import onnxruntime
import pytest
import torch
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS
from tests.contract.subject import Subject, gradient, relative_error
from tests.scenes import photo

pytestmark = pytest.mark.usefixtures("quiet_tracers")


def all_methods(*quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in METHODS]


def photos(*names):
    dimmed = [photo(name, 6)[:, :45, :64] * (0.6 - 0.15 * i) for i, name in enumerate(names)]
    return (torch.stack(dimmed) * 255).round() / 255


def run_onnx(path, arguments):
    session = onnxruntime.InferenceSession(path)
    feed = {i.name: x.numpy() for i, x in zip(session.get_inputs(), arguments, strict=True)}
    return torch.from_numpy(session.run(None, feed)[0])


TRACED, OTHER = photos("coffee", "chelsea"), photos("rocket", "astronaut", "coffee")


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def test_all_compile_to_one_graph_in_one_process():
    """Methods that shared a function would run into the compiler's limit of eight variants."""
    for name in METHODS:
        method = Subject(name)
        module, arguments = method.module(), method.arguments(TRACED[..., :9, :9])
        compiled = torch.compile(module, fullgraph=True, backend="eager")
        assert_close(compiled(*arguments), module(*arguments))


@pytest.mark.parametrize("name", all_methods("bimef", "mertens_fusion"))
def test_compiled_forward_and_backward(name):
    method = Subject(name)
    compiled = torch.compile(method.module(), fullgraph=True)

    def call(image):
        return compiled(*method.arguments(image))

    assert_close(call(OTHER.clone().requires_grad_()), method(OTHER), atol=1e-3, rtol=0)
    assert relative_error(gradient(call, OTHER), gradient(method, OTHER)) < 0.01


@pytest.mark.parametrize("name", all_methods("brightening"))
def test_a_trained_layer_exports(name, tmp_path):
    method = Subject(name)
    settings = method.per_image(1, estimated=False)
    module = method.module(**{key: torch.nn.Parameter(x) for key, x in settings.items()}).eval()
    traced, other = (method.arguments(x[:2, :, :7, :9]) for x in (TRACED, OTHER))
    assert_close(torch.export.export(module, traced).module()(*other), module(*other))
    torch.onnx.export(module, traced, tmp_path / "method.onnx", verbose=False)
    assert_close(run_onnx(tmp_path / "method.onnx", other), module(*other), atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", all_methods("brightening"))
def test_compiled_for_changing_sizes(name):
    method = Subject(name)
    compiled = torch.compile(method.function, fullgraph=True, backend="aot_eager")
    for image in (TRACED[..., :20, :24], OTHER[..., :18, :29]):
        assert_close(compiled(*method.arguments(image)), method(image), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "name", all_methods("auto_enhance", "two_exposure_fusion", "mertens_fusion")
)
def test_export_and_onnx_with_a_dynamic_batch(name, tmp_path):
    method = Subject(name)
    traced, other, expected = method.arguments(TRACED), method.arguments(OTHER), method(OTHER)
    module, shapes = method.module().eval(), [{0: torch.export.Dim("batch")}] * len(traced)
    program = torch.export.export(module, traced, dynamic_shapes=shapes)
    assert ll.__name__ not in {getattr(n.target, "namespace", None) for n in program.graph.nodes}
    assert_close(program.module()(*other), expected)

    torch.onnx.export(
        module, traced, tmp_path / "method.onnx", dynamic_shapes=shapes, verbose=False
    )
    for count in (1, 3):
        result = run_onnx(tmp_path / "method.onnx", [x[:count] for x in other])
        assert_close(result, expected[:count], atol=2e-3, rtol=0)
