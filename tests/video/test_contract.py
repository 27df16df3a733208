"""`VideoEnhancer` keeps the contract of the methods, and its own about state."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch.video import VideoEnhancer
from tests.devices import TRANSFERS, Recorder
from tests.video.scenes import at_night, eventful, filmed


def tensors_in(state):
    if isinstance(state, torch.Tensor):
        return [state]
    return [x for part in state for x in tensors_in(part)] if isinstance(state, tuple) else []


@pytest.mark.parametrize("name", SINGLE_IMAGE_METHODS)
def test_any_split_gives_the_same_result(name):
    enhancer, clip = VideoEnhancer(METHODS[name].load()()), eventful()
    whole = enhancer(clip)
    for split in (1, [5, 0, 3, 4]):
        enhancer.reset()
        assert_close(torch.cat([enhancer(x) for x in clip.split(split)]), whole, atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", SINGLE_IMAGE_METHODS)
def test_with_both_settings_at_zero_it_is_the_method(name):
    method, clip = METHODS[name].load()(), eventful()
    result = VideoEnhancer(method, temporal_denoise=0, inertia=0)(clip)
    assert_close(result, method(clip), atol=1e-4, rtol=0)
    assert_close(VideoEnhancer(method)(clip[:1]), method(clip[:1]), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", SINGLE_IMAGE_METHODS)
def test_strength_zero_is_the_identity(name):
    clip = eventful()
    assert_close(VideoEnhancer(METHODS[name].load()(strength=0))(clip), clip, atol=1e-5, rtol=0)


def test_streams_are_independent():
    streams = torch.stack([eventful(), eventful(seed=1).flip(0), eventful(seed=2) / 2] * 2)
    together = VideoEnhancer()(streams.unflatten(0, (2, 3))).flatten(0, 1)
    assert_close(together, torch.stack([VideoEnhancer()(x) for x in streams]), atol=1e-3, rtol=0)


def test_settings_stay_as_given():
    calls, gains = [], torch.tensor([[3.0], [9.0]])
    method = ll.AutoEnhance(gain=gains, saturation=0.5)
    method.register_forward_pre_hook(lambda _, a, given: calls.append(given), with_kwargs=True)
    enhancer, clip = VideoEnhancer(method), torch.stack([eventful()] * 2)
    enhancer(clip)
    assert "noise" in calls[0]
    assert not {"gain", "saturation"} & set(calls[0])
    result = enhancer(clip, gain=5.0, noise=0.01, temporal_denoise=0, inertia=0)
    assert_close(result, method(clip, gain=5.0, noise=0.01), atol=1e-4, rtol=0)
    enhancer(clip, noise=0.01, gain=None)
    assert calls[-1]["noise"] == 0.01
    assert calls[-1]["gain"].shape == (2, 12)


def test_what_a_map_or_a_mask_leaves_alone_is_not_averaged():
    clip, is_left = eventful()[:8], (torch.arange(35) < 20).expand(1, 26, 35)
    for given in ({"mask": is_left}, {"strength": is_left[None].float()}):
        result = VideoEnhancer()(clip, **given)
        assert_close(result[..., 20:], clip[..., 20:])
        assert result[..., :20].mean() > 2 * clip[..., :20].mean()
    results = [VideoEnhancer()(clip, gain=x) for x in (torch.full((1, 1, 2, 3), 7.0), 7.0)]
    assert_close(*results, atol=1e-4, rtol=0)


class Balancing(nn.Module):
    """Shows its estimates: one of three values a frame, and another if asked for."""

    def estimate(self, image, extra=False):
        found = {"level": image.mean((-3, -2, -1))} if extra else {}
        return found | {"cast": image.mean((-2, -1), keepdim=True)}

    def forward(self, image, cast, level=None, extra=False):
        self.level = level
        return cast.expand_as(image)


def test_estimates_of_any_name_and_shape_are_smoothed_and_new_ones_join_in():
    clip = filmed(count=1, size=(24, 24)) * torch.tensor([0.5, 0.55] * 4).view(-1, 1, 1, 1)
    enhancer = VideoEnhancer(Balancing(), temporal_denoise=0)
    expected = enhancer(clip)
    assert expected.diff(dim=0).abs().max() < 0.3 * clip.mean((-2, -1)).diff(dim=0).abs().max()
    enhancer.reset()
    assert_close(torch.cat([enhancer(clip[:3]), enhancer(clip[3:], extra=True)]), expected)
    assert_close(enhancer.method.level[0], clip[3].mean())


@pytest.mark.parametrize("bad", ["pixel", "inertia", "temporal_denoise", "strength"])
@pytest.mark.parametrize("time", [0, 5])
def test_a_bad_frame_or_setting_spoils_only_itself(bad, time):
    streams, settings = torch.stack([eventful()[:8]] * 2), {}
    if bad == "pixel":
        streams[0, time, 1, 5, 5] = torch.nan
    else:
        settings[bad] = torch.full((2, 8), 0.6)
        settings[bad][0, time] = torch.nan
    spoiled, sound = VideoEnhancer()(streams, validate_args=False, **settings)
    rest, usual = torch.arange(8) != time, dict.fromkeys(settings, 0.6)
    assert_close(spoiled[rest], VideoEnhancer()(streams[1, rest], **usual), atol=1e-3, rtol=0)
    assert_close(sound, VideoEnhancer()(streams[1], **usual), atol=1e-3, rtol=0)


@pytest.mark.parametrize("time", [0, 5])
def test_a_bad_setting_of_the_method_is_left_out_of_the_estimates_alone(time):
    clip, brightness, rest = eventful()[:8], torch.full((8,), 0.5), torch.arange(8) != time
    brightness[time] = torch.nan
    averaging, steadying = VideoEnhancer(inertia=0), VideoEnhancer(temporal_denoise=0)
    expected = copy.deepcopy(averaging)(clip)[rest], copy.deepcopy(steadying)(clip[rest])
    results = [enhancer(clip, brightness=brightness)[rest] for enhancer in (averaging, steadying)]
    assert_close(results, expected, atol=1e-3, rtol=0)
    assert VideoEnhancer()(clip, brightness=brightness)[rest].isfinite().all()


def test_white_does_not_wrap_with_a_module_of_ones_own():
    clip = at_night(filmed(count=12, size=(48, 64)), torch.linspace(6, 5.8, 12))
    clip[..., 8:24, 8:24] = 1
    assert VideoEnhancer(nn.Identity())(clip).max() <= 1
    for module in (nn.Identity(), nn.Softplus()):
        result = VideoEnhancer(module)((clip * 255).round().byte())
        assert result[..., 10:22, 10:22].min() >= 250


def test_any_module_gets_the_denoising():
    clip = at_night(filmed(count=12, size=(48, 48)))
    result = VideoEnhancer(nn.Identity())(clip)
    assert result[8:].diff(dim=0).std() < 0.3 * clip[8:].diff(dim=0).std()


@pytest.mark.parametrize(
    "dtype", [torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float64]
)
def test_types(dtype):
    white = 1 if dtype.is_floating_point else torch.iinfo(dtype).max
    clip = (eventful() * white).to(dtype)
    result = VideoEnhancer()(clip)
    assert result.dtype == dtype
    assert_close(result.float() / white, VideoEnhancer()(clip.float() / white), atol=4e-3, rtol=0)


def test_the_type_may_change_and_autocast_changes_nothing():
    enhancer, clip = VideoEnhancer(), eventful()
    with torch.autocast("cpu"):
        parts = [enhancer(clip[:3].double()), enhancer(clip[3:6]), enhancer(clip[6:].double())]
    assert_close(torch.cat(parts).float(), VideoEnhancer()(clip), atol=1e-3, rtol=0)


def test_grey_is_the_same_picture_in_one_channel():
    grey = eventful()[:, 1:2]
    expected = VideoEnhancer()(grey.expand(-1, 3, -1, -1))[:, :1]
    assert_close(VideoEnhancer()(grey), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "shape", [(3, 3, 1, 1), (3, 1, 1, 9), (2, 3, 5, 2), (0, 3, 8, 8), (0, 2, 3, 8, 8)]
)
def test_any_size(shape):
    result = VideoEnhancer()(torch.rand(shape) / 8)
    assert result.shape == shape
    assert result.isfinite().all()


def test_the_caller_keeps_its_buffers():
    """A camera refills one buffer, and the caller draws on the results."""
    clip, buffer = eventful(), torch.empty(1, 3, 26, 35)
    expected = VideoEnhancer(nn.Identity())(clip)
    enhancer = VideoEnhancer(nn.Identity())
    for frame, wanted in zip(clip, expected, strict=True):
        result = enhancer(buffer.copy_(frame))
        assert torch.equal(buffer[0], frame)
        assert_close(result[0], wanted, atol=1e-4, rtol=0)
        result.zero_()


def test_the_state_does_not_share_the_callers_frames():
    enhancer, clip = VideoEnhancer(temporal_denoise=0), eventful()
    enhancer(clip)
    before = copy.deepcopy(enhancer._state)
    clip.zero_()
    assert_close(enhancer._state.tensors(), before.tensors(), atol=0, rtol=0)


def test_strides_do_not_matter():
    clip = eventful()
    other = clip.contiguous(memory_format=torch.channels_last)
    assert_close(VideoEnhancer()(other), VideoEnhancer()(clip), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "other",
    [torch.rand(2, 3, 8, 9), torch.rand(2, 1, 8, 8), torch.rand(1, 2, 3, 8, 8), "meta"],
    ids=["size", "channels", "batch", "device"],
)
def test_another_video_needs_a_reset(other):
    enhancer, first = VideoEnhancer(), torch.rand(2, 3, 8, 8)
    other = first.to(other) if isinstance(other, str) else other
    enhancer(first)
    with pytest.raises(ValueError, match=r"\(T, 3, 8, 8\) on cpu.*reset\(\)"):
        enhancer(other)
    enhancer.reset()
    assert enhancer(other).shape == other.shape


@pytest.mark.parametrize(
    ("frames", "settings", "error", "message"),
    [
        (lambda x: x[0], {}, ValueError, r"frame\[None\]"),
        (lambda x: x.movedim(1, -1), {}, ValueError, "channels last"),
        (lambda x: x * 255, {}, ValueError, "divide by 255"),
        (lambda x: x * torch.nan, {}, ValueError, "NaN"),
        (lambda x: x.numpy(), {}, TypeError, "from_numpy"),
        (lambda x: x, {"temporal_denoise": -1}, ValueError, "temporal_denoise must lie"),
        (lambda x: x, {"gian": 2}, TypeError, "no setting 'gian'"),
        (lambda x: x, {"saturation": 99}, ValueError, "saturation must lie"),
    ],
)
def test_bad_input_is_explained_and_leaves_the_state(frames, settings, error, message):
    enhancer, clip = VideoEnhancer(), eventful()
    enhancer(clip[:2])
    with pytest.raises(error, match=message):
        enhancer(frames(clip[8:]), **settings)
    assert_close(enhancer(clip[2:]), VideoEnhancer()(clip)[2:], atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "method", [ll.MertensFusion(), ll.BurstMerge(), ll.BIMEF, ll.functional.bimef, "bimef"]
)
def test_only_single_image_modules(method):
    with pytest.raises(TypeError, match="expected a"):
        VideoEnhancer(method)


def test_state_is_detached_small_and_not_saved():
    enhancer, clip = VideoEnhancer(ll.AutoEnhance(gain=nn.Parameter(torch.tensor(5.0)))), eventful()
    sizes = []
    for chunk in clip.split([1, 9, 2]):
        enhancer(chunk.clone().requires_grad_()).sum().backward()
        state = tensors_in(enhancer._state)
        assert not any(x.requires_grad for x in state)
        sizes.append(sum(x.untyped_storage().nbytes() for x in state))
    assert sizes[0] == sizes[1] == sizes[2] < 2 * clip[0].nbytes
    assert list(enhancer.state_dict()) == ["method.gain"]
    assert enhancer.method.gain.grad != 0


def test_training_can_follow_inference():
    enhancer, clip = VideoEnhancer(), eventful()
    with torch.inference_mode():
        enhancer(clip[:2])
    frames = clip[2:4].clone().requires_grad_()
    enhancer(frames).sum().backward()
    assert frames.grad.isfinite().all()


def test_a_copy_goes_on_from_the_same_frame():
    enhancer, clip = VideoEnhancer(), eventful()
    enhancer(clip[:3])
    copies = [copy.deepcopy(enhancer), pickle.loads(pickle.dumps(enhancer))]
    expected = enhancer(clip[3:])
    assert all(torch.equal(other(clip[3:]), expected) for other in copies)


def test_gradients_are_those_of_the_result():
    generator = torch.Generator().manual_seed(0)
    clip = eventful()[:7].double()
    clip += 0.01 + 0.002 * torch.rand(clip.shape, generator=generator)  # no ties, and no black
    inputs = [x.double().requires_grad_() for x in (clip, torch.tensor(0.1), torch.tensor(3.0))]

    def run(clip, amount, inertia):
        return VideoEnhancer()(clip, temporal_denoise=amount, inertia=inertia)

    assert torch.autograd.gradcheck(run, inputs, eps=1e-8, atol=1e-5, fast_mode=True)
    early, *settings = torch.autograd.grad(run(*inputs)[3].square().sum(), inputs)
    assert all(x.abs().sum() > 0 for x in (early[0], *settings))
    assert not early[4:].any()


@pytest.mark.parametrize("levels", [(0, 0, 0), (1, 1, 1), (0.5, 0.5, 0.5), (0, 1, 0), (0, 0, 0.01)])
def test_gradients_are_moderate_on_flat_frames(levels):
    clip = torch.tensor(levels).view(3, 1, 1, 1).repeat(1, 3, 16, 16).float().requires_grad_()
    (alone,) = torch.autograd.grad(ll.AutoEnhance()(clip).sum(), clip)
    (gradient,) = torch.autograd.grad(VideoEnhancer()(clip).sum(), clip)
    assert gradient.abs().max() <= 4 * alone.abs().max()


def test_nothing_touches_the_host():
    enhancer = VideoEnhancer()
    with FakeTensorMode(allow_non_fake_inputs=True), Recorder() as recorder:
        for count in (1, 2):
            clip = torch.empty(2, count, 3, 19, 22, device="meta", requires_grad=True)
            enhancer(clip).sum().backward()
    assert recorder.devices == {"meta"}
    assert not recorder.faults
    assert not [name for name in recorder.names if name.startswith(TRANSFERS)]


def test_the_value_check_is_the_only_read_back(monkeypatch):
    clip, reads, tolist = eventful(), [], torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda x: reads.append(x) or tolist(x))
    VideoEnhancer(ll.AutoEnhance(validate_args=False))(clip)
    VideoEnhancer()(clip, validate_args=False)
    assert not reads
    VideoEnhancer()(clip)
    assert len(reads) == 1


def test_the_method_runs_once_on_all_frames():
    enhancer, calls = VideoEnhancer(), []
    enhancer.method.register_forward_hook(lambda _, given, result: calls.append(result.shape))
    enhancer(eventful())
    assert calls == [(12, 3, 26, 35)]
