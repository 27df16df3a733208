"""Exported and traced methods give eager's result, on frames other than the traced one."""

import pytest
import torch
from torch import nn
from torch.export import Dim
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS
from tests.contract.frames import SIZE, assert_agrees_on_hard_frames, resized
from tests.contract.subject import Subject, every_method
from tests.exporting import EXPORTERS, in_onnx_runtime, traced
from tests.scenes import photo, read, scene

pytestmark = pytest.mark.usefixtures("quiet_tracers")

EXAMPLE = scene(1, 3, *SIZE)
SIDES = {"height": Dim("height", min=32, max=4096), "width": Dim("width", min=32, max=4096)}


def layer_of(method, settings):
    return (method.learned() if settings == "learned" else method.module()).eval()


def unrolling_little(layer):
    """LIME's iterations are all alike, and the quick tests have no time for 25 of them."""
    if isinstance(layer, ll.LIME):
        layer.iterations = 2
    return layer


def of_any_size(arguments):
    return [{x.ndim - 2: SIDES["height"], x.ndim - 1: SIDES["width"]} for x in arguments]


@pytest.mark.parametrize("settings", ["fixed", "learned"])
@pytest.mark.parametrize("name", every_method("brightening"))
@pytest.mark.parametrize("exporter", EXPORTERS)
def test_hard_frames(exporter, name, settings):
    method = Subject(name)
    layer = layer_of(method, settings)
    assert_agrees_on_hard_frames(
        method, EXPORTERS[exporter](layer, method.arguments(EXAMPLE)), layer
    )


def test_the_default_method_meets_the_hard_frames_in_onnx():
    layer = ll.AutoEnhance().eval()
    assert_agrees_on_hard_frames(Subject("auto_enhance"), in_onnx_runtime(layer, (EXAMPLE,)), layer)


@pytest.mark.smoke
@pytest.mark.parametrize(
    ("name", "strict"), [*((name, False) for name in METHODS), ("brightening", True)]
)
def test_graphs_hold_standard_operators_and_no_guard_that_onnx_would_drop(name, strict):
    method = Subject(name)
    layer, others = unrolling_little(method.module()), method.arguments(scene(1, 3, 12, 17, seed=1))
    program = torch.export.export(layer, method.arguments(scene(1, 3, 12, 17)), strict=strict)
    assert_close(program.module()(*others), layer(*others), atol=2e-3, rtol=0)
    nodes = [node for part in program.graph_module.modules() for node in part.graph.nodes]
    assert ll.__name__ not in {getattr(node.target, "namespace", None) for node in nodes}
    sums = [node for node in nodes if str(node.target).startswith(("aten.add", "aten.sub"))]
    terms = [x for node in sums for x in node.args if isinstance(x, int | float)]
    assert terms
    assert [x for x in terms if 0 < abs(x) <= 1e-8] == []


def test_a_trace_takes_any_batch_and_refuses_another_size(method):
    layer = unrolling_little(method.learned()).eval()
    trace = traced(layer, method.arguments(scene(2, 3, 12, 17)))
    others = method.arguments(scene(3, 3, 12, 17, seed=1))
    assert_close(trace(*others), layer(*others), atol=2e-3, rtol=0)
    for size in ((17, 12), (24, 17), (12, 16)):
        with pytest.raises(RuntimeError, match="sum exactly to"):
            trace(*method.arguments(scene(2, 3, *size)))


@pytest.mark.parametrize("settings", ["fixed", "learned"])
def test_fx_keeps_a_method_as_a_leaf(method, settings):
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = layer_of(method, settings)

        def forward(self, first, second):
            inputs = {"image": [first], "pair": [first, second], "bracket": [[first, second]]}
            return self.layer(*inputs[method.takes]) - method.function(*inputs[method.takes]) / 2

    def exposures(model):
        return lambda x, *_: model(x.flatten(0, -4)[:1], x.flatten(0, -4)[:1].sqrt())

    graph = torch.fx.symbolic_trace(model := Model())
    calls = [node.target for node in graph.graph.nodes if node.op.startswith("call")]
    assert calls[:2] == ["layer", method.function]
    assert len(calls) == 4
    assert list(graph.state_dict()) == list(model.state_dict())
    assert_agrees_on_hard_frames(method, exposures(graph), exposures(model), size=(16, 24))


@pytest.mark.parametrize("name", every_method("lab_fusion"))
def test_a_dynamic_batch(name):
    method = Subject(name)
    layer, example = method.module().eval(), method.arguments(scene(2, 3, 18, 21))
    shapes = [{0: Dim("batch")}] * len(example)
    program = torch.export.export(layer, example, dynamic_shapes=shapes).module()
    session = in_onnx_runtime(layer, example, dynamic_shapes=shapes)
    for count in (1, 3):
        others = method.arguments(scene(count, 3, 18, 21, seed=1))
        for run in (program, session):
            assert_close(run(*others), layer(*others), atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", every_method("mertens_fusion", without=("bimef", "lime")))
def test_one_graph_serves_every_size(name):
    method = Subject(name)
    layer = method.module(**{"levels": 4} if "levels" in method.defaults else {}).eval()
    example = method.arguments(scene(1, 3, 240, 320))
    program = torch.export.export(layer, example, dynamic_shapes=of_any_size(example)).module()
    session = in_onnx_runtime(layer, example, dynamic_shapes=of_any_size(example))
    for size in ((383, 641), (200, 96), (720, 1280), (33, 32)):
        others = method.arguments((resized(photo("coffee"), size) * 90).round()[None] / 255)
        for run in (program, session):
            assert_close(run(*others), layer(*others), atol=1 / 255, rtol=0)
    assert_agrees_on_hard_frames(method, session, layer)


def test_the_default_method_exports_for_any_batch_and_size():
    sides = {dim: torch.export.Dim(f"side{dim}", min=32, max=4096) for dim in (2, 3)}
    layer, shapes = ll.AutoEnhance(), [{0: torch.export.Dim("batch"), **sides}]
    program = torch.export.export(layer, (scene(2, 3, 48, 64),), dynamic_shapes=shapes).module()
    others = scene(3, 3, 67, 33)
    assert_close(program(others), layer(others), atol=1 / 255, rtol=0)


@pytest.mark.parametrize(
    ("layer", "reason"),
    [
        (ll.BIMEF(), "built for one size"),
        (ll.LIME(), "built for one size"),
        (ll.Brightening(), "give `levels`"),
        (ll.OAGC(), "give `levels`"),
        (ll.VirtualExposure(levels=9), "too small for 9 levels"),
    ],
)
def test_what_cannot_serve_every_size_says_why(layer, reason):
    with pytest.raises(ValueError, match=reason):
        torch.export.export(layer, (EXAMPLE,), dynamic_shapes=of_any_size([EXAMPLE]))


def test_onnx_refuses_a_frame_that_is_too_small_for_its_levels():
    layer, example = ll.LabFusion(levels=3).eval(), (scene(2, 3, 40, 50),)
    session = in_onnx_runtime(layer, example, dynamic_shapes=of_any_size(example))
    assert_close(session(small := scene(2, 3, 4, 9)), layer(small))
    with pytest.raises(Exception, match="out of data bounds"):
        session(scene(2, 3, 3, 9))


def test_a_model_behind_a_learned_layer_gives_its_answer_in_onnx_on_night_photos(data):
    torch.manual_seed(0)
    model = nn.Sequential(
        Subject("auto_enhance").learned(),
        nn.Conv2d(3, 8, 5, stride=4),
        nn.ReLU(),
        nn.AvgPool2d(8),
        nn.Flatten(),
        nn.Linear(8 * 2 * 3, 12),
    ).eval()
    paths = sorted((data / "exdark").rglob("*.jpg"))[::30]
    photos = torch.stack([resized(read(path) / 255, (96, 128)) for path in paths])
    session = in_onnx_runtime(model, (torch.rand_like(photos),))
    assert len(photos) > 20
    assert_close(session(photos), model(photos), atol=1e-4, rtol=0)
