"""Video on a card. Without one, `cuda_graph=True` is tested against a fake of `torch.cuda`."""

import copy
import pickle
import threading
import weakref

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch._runtime import modes
from lowlight_torch.video import VideoEnhancer, _replay
from tests.scenes import scene
from tests.video.fake_cuda import FakeCuda


def noisy_pan(size=(48, 64), seed=0):
    wide = scene(3, size[0], size[1] + 16, seed=seed) / 3
    frames = torch.stack([wide[..., shift : shift + size[1]] for shift in range(12)])
    noise = torch.randn(frames.shape, generator=torch.Generator().manual_seed(seed))
    return (frames + 0.01 * noise).clamp(0, 1)


@pytest.fixture
def fake(monkeypatch):
    cuda = FakeCuda()
    monkeypatch.setattr(_replay, "cuda", cuda)
    monkeypatch.setattr(_replay, "has_graphs", lambda _: True)
    monkeypatch.setattr(modes, "is_capturing", lambda _: cuda.is_capturing)
    return cuda


@pytest.fixture(params=["fake", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    if request.param == "fake":
        request.getfixturevalue("fake")
    with torch.no_grad():
        yield "cpu" if request.param == "fake" else "cuda"


class Twins:
    """An enhancer with a graph and one without, which must give the same."""

    def __init__(self, device, method=None):
        self.both = [
            VideoEnhancer(copy.deepcopy(method), cuda_graph=x).to(device) for x in (True, False)
        ]
        self.device, self.runs = device, []
        self.both[0].method.register_forward_hook(lambda *_: self.runs.append(1))

    def play(self, clip, **overrides):
        """For each frame, "g" if the graph alone served it, "c" if it was captured, or else "-"."""
        ways, results = "", []
        for frame in clip.to(self.device).split(1, -4):
            self.runs.clear()
            results.append([enhancer(frame, **overrides) for enhancer in self.both])
            ways += "g-c"[len(self.runs)]
        for found, expected in results:  # Only now, so that no later frame may overwrite one.
            level = 1 / 255 if found.is_floating_point() else 1
            assert_close(found, expected, atol=level * found.is_cuda + 1e-6, rtol=0)
            assert (found.stride(-3) == 1) == (expected.stride(-3) == 1)
        return ways

    def each(self, change):
        for enhancer in self.both:
            change(enhancer)


@pytest.mark.parametrize("name", SINGLE_IMAGE_METHODS)
def test_the_graph_gives_what_a_plain_call_gives(name, device):
    settings = {"iterations": 3} if name in ("bimef", "lime") else {}
    ways = Twins(device, METHODS[name].load()(**settings)).play(noisy_pan((24, 32))[:5])
    assert ways.endswith("gg")
    assert ways.count("c") == 1


def test_it_survives_a_change_of_size_and_of_streams(device):
    twins, streams = Twins(device), torch.stack([noisy_pan(seed=n) for n in range(3)])
    assert twins.play(streams[:, :4]) == "--cg"
    twins.each(lambda x: x.reset([1]))
    assert twins.play(streams[:, 4:6]) == "gg"
    twins.each(lambda x: x.select([2, -1, 0]))
    assert twins.play(streams.flip(0)[:, 6:8]) == "gg"
    twins.each(lambda x: x.select([2, 0]))
    assert twins.play(streams[::2, 8:11]) == "-cg"
    twins.each(VideoEnhancer.reset)
    assert twins.play(streams[::2, :2]) == "-g"
    twins.each(VideoEnhancer.reset)
    assert twins.play(noisy_pan((21, 30))[:3]) == "-cg"


def test_it_follows_the_settings(device):
    twins, clip = Twins(device, ll.AutoEnhance(saturation=torch.tensor(1.0))), noisy_pan((24, 32))
    assert twins.play(clip[:4]) == "--cg"
    twins.each(lambda x: x.method.saturation.fill_(0.2))
    assert twins.play(clip[4:5]) == "g"
    assert "".join(twins.play(clip[5:6], gain=x) for x in (2.0, 3.0)) == "--"
    assert twins.play(clip[6:7]) == "g"
    assert "".join(twins.play(clip[7:8], gain=torch.tensor(x)) for x in (2.0, 5.0, 9.0)) == "-cg"
    for change in (
        lambda x: setattr(x, "temporal_denoise", 0.0),
        lambda x: setattr(x.method, "brightness", 0.2),
        lambda x: setattr(x.method, "saturation", x.method.saturation + 1),
    ):
        twins.each(change)
        assert twins.play(clip[8:11]) == "-cg"


def test_types_layouts_and_modes_may_change(device):
    twins, clip = Twins(device), noisy_pan((24, 32))
    levels = (clip * 255).byte()
    with torch.inference_mode():
        assert twins.play(levels[:4]) == "--cg"
    assert twins.play(levels[4:5]) == "g"
    assert twins.play(levels[5:8].contiguous(memory_format=torch.channels_last)) == "-cg"
    with torch.autocast(device):
        assert twins.play(clip[8:11]) == "-cg"


def test_chunks_are_replayed_too(device):
    clip, enhancer = noisy_pan((24, 32)).to(device), VideoEnhancer(cuda_graph=True)
    results = [enhancer(chunk) for chunk in clip.split([2, 2, 2, 1, 2, 2, 1])]
    assert enhancer._replayer._graph is not None
    assert_close(torch.cat(results), VideoEnhancer()(clip), atol=1 / 255, rtol=0)


def test_a_bad_frame_is_refused_or_spoils_only_itself(device):
    twins, clip = Twins(device), noisy_pan((24, 32)).to(device)
    twins.play(clip[:4])
    with pytest.raises(ValueError, match="divide by 255"):
        twins.both[0](clip[4:5] * 255)
    assert twins.play(clip[4:5]) == "g"
    assert twins.play(clip[5:8], validate_args=False) == "-cg"
    assert twins.both[0](clip[8:9] * torch.nan, validate_args=False).isnan().all()
    assert twins.play(clip[8:10], validate_args=False) == "gg"


def test_a_call_that_needs_a_gradient_runs_as_usual(device):
    twins, clip = (
        Twins(device, ll.AutoEnhance().learn("brightness")),
        noisy_pan((24, 32)).to(device),
    )
    assert twins.play(clip[:4]) == "--cg"
    with torch.enable_grad():
        losses = [enhancer(clip[4:5]).square().sum() for enhancer in twins.both]
    assert twins.play(clip[5:7]) == "gg"
    grads = [
        torch.autograd.grad(x, y.method.brightness) for x, y in zip(losses, twins.both, strict=True)
    ]
    assert_close(*grads, rtol=1e-2, atol=0)


def test_a_copy_has_its_own_state_and_the_graph_is_freed_with_its_enhancer(device):
    clip, enhancer = noisy_pan((24, 32)).to(device), VideoEnhancer(cuda_graph=True)
    for frame in clip[:4].split(1):
        enhancer(frame)
    copies = [copy.copy(enhancer), copy.deepcopy(enhancer), pickle.loads(pickle.dumps(enhancer))]
    expected = [enhancer(frame) for frame in clip[4:8].split(1)]
    for other in copies:
        assert other.cuda_graph
        assert_close([other(frame) for frame in clip[4:8].split(1)], expected, atol=1 / 255, rtol=0)
    graph = weakref.ref(enhancer._replayer._graph)
    del enhancer
    assert graph() is None


def test_the_warm_up_and_the_capture_run_on_a_side_stream(fake):
    enhancer = VideoEnhancer(cuda_graph=True)
    enhancer.method.register_forward_hook(lambda *_: fake.log.append(f"run on {fake.current.name}"))
    for frame in noisy_pan((8, 8))[:4].split(1):
        enhancer(frame)
    assert fake.log == [
        *["run on main"] * 2,
        *("side waits for main", "run on side", "capture on side, thread_local", "run on side"),
        *("main waits for side", "replay", "replay"),
    ]


class Reading(nn.Module):
    def forward(self, image):
        return image / image.max().item()


@pytest.mark.usefixtures("fake")
def test_a_method_that_cannot_be_captured_runs_as_usual_after_one_warning():
    twins = Twins("cpu", Reading())
    with pytest.warns(UserWarning, match="without its CUDA graph") as warnings:
        assert twins.play(noisy_pan((8, 8))[:4]) == "-c--"  # The failed capture gives no result.
    assert len(warnings) == 1


def test_a_cpu_runs_as_usual():
    assert Twins("cpu").play(noisy_pan((8, 8))[:4]) == "----"


@pytest.mark.gpu
def test_a_setting_that_is_held_on_the_cpu_is_not_captured():
    twins = Twins("cuda")
    twins.each(lambda x: setattr(x.method, "saturation", torch.tensor(0.5)))
    assert twins.play(noisy_pan()[:4]) == "----"


@pytest.mark.gpu
def test_another_thread_may_use_the_card_during_a_capture():
    done, stream, errors = threading.Event(), torch.cuda.Stream(), []

    def download():
        try:
            while not done.is_set():
                with torch.cuda.stream(stream):
                    torch.ones(1000).pin_memory().cuda(non_blocking=True)
                stream.record_event().synchronize()
        except RuntimeError as error:
            errors.append(error)

    thread = threading.Thread(target=download)
    thread.start()
    try:
        assert Twins("cuda").play(noisy_pan()[:5]) == "--cgg"
    finally:
        done.set()
        thread.join()
    assert errors == []


@pytest.mark.gpu
@torch.no_grad()
def test_a_cuda_graph_replays_the_step():
    step, clip = VideoEnhancer().stateless().cuda(), noisy_pan().cuda()
    frame, state, graph = clip[0].clone(), step.initial_state(clip[0]), torch.cuda.CUDAGraph()
    step(frame, state)
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        result, after = step(frame, state)
        for held, new in zip(state, after, strict=True):
            held.copy_(new)
    for given, expected in zip(clip, VideoEnhancer()(clip), strict=True):
        frame.copy_(given)
        graph.replay()
        assert_close(result, expected, atol=1 / 255, rtol=0)
