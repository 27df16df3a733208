"""Cameras come and go, and settings are given and withdrawn, while the rest goes on."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch.video import VideoEnhancer
from tests.video.scenes import at_night, eventful, filmed

NAMES = ("astronaut", "coffee", "chelsea")
STREAMS = torch.stack([at_night(filmed(name, 6, 1, (26, 35))) for name in NAMES])


def running():
    enhancer = VideoEnhancer()
    with torch.inference_mode():
        enhancer(STREAMS[:, :4])
    return enhancer


def assert_goes_on(enhancer, streams, are_new):
    for found, stream, is_new in zip(enhancer(STREAMS[streams, 4:]), streams, are_new, strict=True):
        afresh, going_on = (
            VideoEnhancer()(STREAMS[stream, 4:]),
            VideoEnhancer()(STREAMS[stream])[4:],
        )
        assert (afresh - going_on).abs().max() > 0.02
        assert_close(found, afresh if is_new else going_on, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "streams", [1, [1], (1, 1), np.array([1]), torch.tensor([False, True, False])], ids=str
)
def test_a_stream_that_is_reset_starts_afresh_and_the_others_go_on(streams):
    (enhancer := running()).reset(streams)
    assert_goes_on(enhancer, [0, 1, 2], [False, True, False])


@pytest.mark.parametrize(
    ("streams", "cameras"),
    [([2, 0], [2, 0]), (torch.tensor([1, -1, 1, 0]), [1, 2, 1, 0]), ([True, False, True], [0, 2])],
    ids=str,
)
def test_streams_are_dropped_reordered_repeated_and_added(streams, cameras):
    (enhancer := running()).select(streams)
    assert_goes_on(enhancer, cameras, [x == -1 for x in streams if x is not False])


def test_all_streams_may_go_and_none_need_have_come():
    enhancer = running()
    enhancer.reset([])
    assert_goes_on(enhancer, [0, 1, 2], [False] * 3)
    enhancer.select([])
    assert enhancer(STREAMS[:0]).shape == (0, *STREAMS.shape[1:])
    enhancer.select([-1])
    assert_goes_on(enhancer, [1], [True])
    enhancer.reset()
    enhancer.reset([0])
    enhancer.select([-1, -1])
    assert_goes_on(enhancer, [0, 2], [True, True])


def test_with_more_dimensions_the_first_is_meant():
    enhancer, pairs = VideoEnhancer(), torch.stack([STREAMS, STREAMS.flip(-1)], 1)
    enhancer(pairs[:, :, :4])
    enhancer.select([2])
    assert_close(
        enhancer(pairs[2:, :, 4:]), VideoEnhancer()(pairs[2:])[:, :, 4:], atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    ("name", "streams", "error", "message"),
    [
        ("reset", [3], ValueError, "from 0 to 2; got"),
        ("reset", [-1], ValueError, "from 0 to 2; got"),
        ("select", [0, -2], ValueError, "or -1 for a new one"),
        ("select", [True, False], ValueError, "each of 3 streams"),
        ("select", torch.tensor([0.0]), TypeError, "indices of streams"),
        ("select", [[0]], TypeError, "indices of streams"),
        ("select", None, TypeError, "indices of streams"),
        ("reset", True, TypeError, "indices of streams"),
    ],
)
def test_bad_streams_are_explained_and_leave_the_state(name, streams, error, message):
    before = (enhancer := running())._state
    with pytest.raises(error, match=message):
        getattr(enhancer, name)(streams)
    assert enhancer._state is before


def test_one_clip_has_no_streams_to_choose_from():
    (enhancer := VideoEnhancer())(STREAMS[0])
    with pytest.raises(ValueError, match=r"\(B, T, C, H, W\)"):
        enhancer.reset([0])


@pytest.mark.parametrize(
    "given",
    [
        {"gain": 3.0},
        {"gain": torch.full((1, 1, 2, 2), 3.0)},
        {"noise": 0.02, "floor": 0.0},
        {"white_balance": 1.0},
        {"temporal_denoise": 0.0},
        {"follow_camera": False},
    ],
    ids=str,
)
def test_a_setting_may_be_given_and_withdrawn_in_the_step_too(given):
    enhancer, step, clip = VideoEnhancer(), VideoEnhancer().stateless(), eventful()[:6]
    first = state = step.initial_state(clip[:1])
    for frame, overrides in zip(clip.split(1), [{}, {}, given, given, {}, given], strict=True):
        result, state = step(frame, state, **overrides)
        assert_close(result, enhancer(frame, **overrides))
        assert [x.shape for x in state] == [x.shape for x in first]


@pytest.mark.parametrize(
    ("before", "after", "name"),
    [({"gain": 2.0}, {}, "gain"), ({}, {"white_balance": 1.0}, "cast_red")],
)
def test_an_estimate_that_joins_in_starts_from_the_frame(before, after, name):
    enhancer, clip, calls = VideoEnhancer(), at_night(filmed("coffee", 4, size=(48, 64))), []
    enhancer(clip[:3], **before)
    enhancer.method.register_forward_pre_hook(lambda _, *x: calls.append(x), with_kwargs=True)
    enhancer(clip[3:], **after)
    (((picture,), settings),) = calls
    assert_close(settings[name], ll.AutoEnhance().estimate(picture)[name], rtol=1e-4, atol=0)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.float32])
@pytest.mark.parametrize("method", [ll.AutoEnhance(), torch.nn.Identity()], ids=["ours", "any"])
def test_channels_last_frames_come_back_channels_last(method, dtype):
    planar = (STREAMS[:, :2] * (255 if dtype == torch.uint8 else 1)).to(dtype)
    packed, step = (
        planar.movedim(-3, -1).contiguous().movedim(-1, -3),
        VideoEnhancer(method).stateless(),
    )
    for call in (
        lambda x: VideoEnhancer(method)(x),
        lambda x: VideoEnhancer(method)(x[0]),
        lambda x: step(x[:, 0], step.initial_state(x[:, 0]))[0],
        lambda x: step(x[0, 0], step.initial_state(x[0, 0]))[0],
    ):
        found, expected = call(packed), call(planar)
        assert found.movedim(-3, -1).is_contiguous()
        assert expected.is_contiguous()
        assert_close(found, expected)
