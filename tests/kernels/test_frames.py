"""Video, bursts and `Align` give through the kernels what they give through the definitions."""

import pytest
import torch

import lowlight_torch as ll
from tests.kernels.frame_cases import frame_calls
from tests.kernels.test_launches import counter  # noqa: F401
from tests.kernels.test_methods import defined, levels_apart
from tests.scenes import scene

CALLS = frame_calls()


@pytest.mark.usefixtures("_poisoned_memory")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_is_within_a_tenth_of_a_level(name, device, used):
    image = scene(1, 3, 26, 45) if device == "cpu" else scene(2, 3, 203, 417)
    found, expected = CALLS[name](image.to(device)), defined(CALLS[name], image)
    assert "pixels.run" in used or "warp.along" in used
    assert (found.shape, found.stride()) == (expected.shape, expected.stride())
    is_rounded = name in ("video of 8 bits", "align")  # Its transforms are.
    assert levels_apart(found, expected) < (1.01 if is_rounded else 0.1)


@pytest.mark.parametrize(
    ("layer", "shape", "most"),
    [
        (ll.video.VideoEnhancer, (1, 3, 1080, 1920), 350),
        (ll.BurstMerge, (8, 3, 1080, 1920), 700),
    ],
)
def test_a_full_hd_call_keeps_to_its_launches_and_reads_nothing_back(layer, shape, most, counter):  # noqa: F811
    layer, frames = layer(), torch.zeros(shape)
    layer(frames, validate_args=False)
    counter.kernels = 0
    with counter, torch.no_grad():
        layer(frames, validate_args=False)
    assert 0 < counter.kernels <= counter.kernels + len(counter.operators) <= most
    assert not [x for x in counter.operators if "_local_scalar" in x or "convolution" in x]


@pytest.mark.slow
@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize("name", ["step", "burst", "align"])
def test_a_compiled_graph_holds_the_kernels(name, device, used):
    torch.compiler.reset()
    frames = torch.stack([scene(3, 26, 45).roll(n, -1) / 3 for n in range(2)]).to(device)
    step = ll.video.VideoEnhancer(ll.Brightening()).stateless()
    state = step(frames[0], step.initial_state(frames[0]))[1]
    layers = {"step": lambda x: step(x[1], state)[0], "burst": ll.BurstMerge(), "align": ll.Align()}
    expected = layers[name](frames)
    compiled = torch.compile(layers[name], fullgraph=True, dynamic=False, backend="aot_eager")
    compiled(frames)
    used.clear()
    assert levels_apart(compiled(frames), expected) < (1 if name == "align" else 0.1)
    assert "motion.try_shifts" in used
