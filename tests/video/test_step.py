"""The stateless step does what the enhancer does, and goes wherever a pure function can."""

import io

import onnxruntime
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch.video import VideoEnhancer
from tests.exporting import EXPORTERS
from tests.video.scenes import at_night, eventful, filmed

pytestmark = pytest.mark.usefixtures("quiet_tracers")
LEVEL = 1 / 255


def stepped(step, clip, state):
    results = []
    for frame in clip:
        result, state = step(frame, state)
        results.append(result.clone())
    return torch.stack(results)


def thirty_frames():
    """Still, then panning, then black, and a cut to a picture between bars."""
    parts = [filmed(count=12, pan=pan, size=(50, 70)) for pan in (0, 2.7)]
    barred = at_night(filmed("coffee", 6, size=(50, 70)), 3)
    barred[:2] = barred[..., :12, :] = barred[..., -12:, :] = 0
    return torch.cat([at_night(torch.cat(parts)), barred])


@pytest.mark.parametrize(
    "settings",
    [{}, {"follow_camera": False}, {"temporal_denoise": 0}, {"method": nn.Identity()}],
    ids=str,
)
def test_the_step_gives_what_the_enhancer_gives(settings):
    enhancer, streams = VideoEnhancer(**settings), torch.stack([eventful(), eventful().flip(0)])
    expected, step = enhancer(streams).transpose(0, 1), enhancer.stateless()
    results = stepped(step, streams.unbind(1), step.initial_state(streams[:, 0]))
    assert_close(results, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.float64])
def test_the_state_is_tensors_of_fixed_shapes_and_is_not_modified(dtype):
    step, frame = VideoEnhancer().stateless(), (eventful()[0] * 9).clamp(0, 1).to(dtype)
    first = step.initial_state(frame)
    result, second = step(frame, first)
    assert type(first) is type(second) is tuple
    assert [(x.shape, x.dtype) for x in first] == [(x.shape, x.dtype) for x in second]
    assert (result.shape, result.dtype) == (frame.shape, dtype)
    assert not any(x.any() for x in first)
    assert step.enhancer._state is None


def test_the_step_shares_the_settings_and_takes_one_for_each_stream():
    gain = nn.Parameter(torch.tensor([4.0, 9.0]))
    step, frames = VideoEnhancer(ll.AutoEnhance(gain=gain)).stateless(), eventful()[:2]
    result, _ = step(frames, step.initial_state(frames), saturation=0.5)
    assert_close(result, ll.functional.auto_enhance(frames, gain=gain, saturation=0.5))
    assert [x is gain for x in step.parameters()] == [True]


def test_the_wrong_state_is_explained():
    step, frame = VideoEnhancer().stateless(), eventful()[0]
    state = step.initial_state(frame)
    others = (
        step.initial_state(frame[:, 1:]),
        VideoEnhancer(ll.OAGC()).stateless().initial_state(frame),
    )
    for wrong in (None, state[1:], *others):
        with pytest.raises(ValueError, match="initial_state"):
            step(frame, wrong)


@pytest.mark.parametrize(
    "export",
    [
        EXPORTERS["export"],
        EXPORTERS["trace"],
        lambda module, example: torch.export.export(module, example, strict=True),
        lambda module, _: torch.fx.symbolic_trace(module),
    ],
    ids=["export", "trace", "strict", "fx"],
)
def test_exporting_the_enhancer_names_the_step(export):
    with pytest.raises(Exception, match=r"enhancer\.stateless\(\)"):
        export(nn.Sequential(VideoEnhancer()), (eventful()[:1],))


@pytest.mark.parametrize("backend", ["eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_it_compiles_to_one_graph_for_all_frames(backend):
    torch.compiler.reset()
    step, clip = VideoEnhancer().stateless(), eventful()
    compiled = torch.compile(step, fullgraph=True, backend=backend)
    with torch.no_grad():
        compiled(clip[0], state := step.initial_state(clip[0]))
        with torch.compiler.set_stance("fail_on_recompile"):
            results = stepped(compiled, clip, state)
    assert_close(results, VideoEnhancer()(clip), atol=LEVEL, rtol=0)


@pytest.mark.slow
def test_thirty_frames_through_a_saved_export():
    step, clip, file = VideoEnhancer().stateless(), thirty_frames(), io.BytesIO()
    state = step.initial_state(clip[0])
    torch.export.save(torch.export.export(step, (clip[0], state)), file)
    file.seek(0)
    results = stepped(torch.export.load(file).module(), clip, state)
    assert_close(results, VideoEnhancer()(clip), atol=LEVEL, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8])
def test_thirty_frames_through_onnx_runtime(dtype, tmp_path):
    white = 1 if dtype.is_floating_point else 255
    step, clip = VideoEnhancer().stateless().eval(), (thirty_frames() * white).to(dtype)
    state = step.initial_state(clip[0])
    torch.onnx.export(step, (clip[0], state), tmp_path / "step.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "step.onnx")

    def run(frame, state):
        given = zip(session.get_inputs(), (frame, *state), strict=True)
        result, *state = map(torch.tensor, session.run(None, {i.name: x.numpy() for i, x in given}))
        return result, state

    error = stepped(run, clip, state).float() - VideoEnhancer()(clip).float()
    assert error.abs().max() <= LEVEL * white
