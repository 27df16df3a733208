"""What `VideoEnhancer` is for: a steady exposure and less noise, with no trails."""

import pytest
import skimage.data
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch.video import VideoEnhancer
from tests.scenes import decibels
from tests.video.clips import shown
from tests.video.scenes import at_night, filmed, levels, mesh, noiseless


def advantage(scene, is_soft=False, region=(...,), denoised=False, **settings):
    """Decibels over frame by frame, from frame 15 on, at a fixed exposure.

    By default the truth is not denoised, since the method takes some of its texture for noise.
    """
    method, clip = ll.AutoEnhance(gain=20.0, floor=0.0), at_night(scene, is_soft=is_soft)
    truth = method(noiseless(scene[15:]), denoise=float(denoised))[region]
    result = VideoEnhancer(method, **settings)(clip)[15:]
    return decibels(result[region], truth) - decibels(method(clip[15:])[region], truth)


def padded(clip, level):
    return clip if level is None else F.pad(clip, (0, 0, 36, 36), value=level)


def test_real_clips_do_not_flicker(data):
    method, paths = ll.AutoEnhance(), sorted((data / "arid").glob("*.mp4"))
    assert paths
    for path in paths:
        clip = torch.tensor(shown(path)[:, ::2, ::2]).permute(0, 3, 1, 2).float() / 255
        median = {name: value.median() for name, value in method.estimate(clip).items()}
        steps = levels(VideoEnhancer()(clip) - method(clip, **median)).diff()
        assert steps.abs().max() < 2, path.name


@pytest.mark.parametrize("bars", [None, 0.0, 114 / 255])
@pytest.mark.parametrize("stops", [(6, 0), (0, 6), (7, 4), (4, 5.5)])
def test_a_cut_is_followed_by_the_second_frame(stops, bars):
    first, second = at_night(filmed(count=6), stops[0]), at_night(filmed("coffee", 2), stops[1])
    clip = padded(torch.cat([first, second]), bars)
    assert abs(VideoEnhancer()(clip)[-1].mean() - ll.AutoEnhance()(clip[-1]).mean()) < 0.02


def test_the_lights_coming_on_are_followed_too():
    clip = at_night(filmed(count=8), torch.tensor([6.0] * 6 + [1.0] * 2))
    assert abs(VideoEnhancer()(clip)[-1].mean() - ll.AutoEnhance()(clip[-1]).mean()) < 0.02


@pytest.mark.parametrize(("count", "most"), [(120, 10), (30, 30)])
@pytest.mark.parametrize("stops", [(6, 3), (3, 6)])
def test_a_gradual_change_is_followed(stops, count, most):
    course = torch.cat([torch.linspace(*stops, count), torch.full((50,), stops[1])])
    clip = at_night(filmed(count=len(course), size=(48, 64)), course)
    # Averaging lowers the floor for good, which is no lag, so both sides average or neither does.
    for result, prompt in (
        (VideoEnhancer(temporal_denoise=0)(clip), ll.AutoEnhance()(clip)),
        (VideoEnhancer()(clip), VideoEnhancer(inertia=0)(clip)),
    ):
        lag = levels(result - prompt)
        assert lag.abs().max() < most
        assert lag[-1].abs() < 2


class Averaging(torch.nn.Module):
    """A method that any lamp sways: it brings the mean to a third of white."""

    def estimate(self, image):
        return {"gain": 1 / (3 * image.mean((-3, -2, -1)))}

    def forward(self, image, gain=None):
        gain = self.estimate(image)["gain"] if gain is None else gain
        return (image * gain[..., None, None, None]).clamp(0, 1)


@pytest.mark.parametrize("method", [ll.AutoEnhance(), Averaging()], ids=["default", "swayed"])
@pytest.mark.parametrize("side", [8, 24, 44])
def test_a_blinking_lamp_is_not_a_cut(method, side):
    clip, is_on = at_night(filmed(count=24)), torch.arange(24) // 3 % 2 == 1
    clip[is_on, :, 3 : 3 + side, 5 : 5 + side] = 1
    result = VideoEnhancer(method)(clip)
    assert levels(result[..., 72:]).diff().abs().max() < 2.5
    lamp = result[..., 3 : 3 + side, 5 : 5 + side]
    assert lamp[is_on].min() > 0.95
    assert lamp[~is_on].mean((1, 2, 3)).max() < lamp[0].mean() + 0.03


def test_inertia_sets_the_pace():
    clip = noiseless(filmed(count=1, size=(24, 24))) * torch.linspace(1, 1.2, 60).view(-1, 1, 1, 1)
    for inertia in (3, 10):
        result = VideoEnhancer(Averaging(), inertia=inertia, temporal_denoise=0)(clip)
        expected = float(clip[-1].mean() / clip[-1 - inertia].mean())
        assert 3 * result[-1].mean().item() - 1 == pytest.approx(expected - 1, rel=0.15)


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea"])
def test_noise_falls_when_still_and_in_a_pan(name):
    assert advantage(filmed(name)) > 3.3
    assert advantage(filmed(name), denoised=True) > 4
    assert advantage(filmed(name, pan=2.7)) > 1.4
    assert advantage(filmed(name, pan=0.4)) > 1.4


def given_to(method, clip, **settings):
    """The last frame and the settings that the enhancer hands to the method."""
    calls = []
    method.register_forward_pre_hook(
        lambda _, x, given: calls.append((*x, given)), with_kwargs=True
    )
    VideoEnhancer(method, **settings)(clip)
    frames, given = calls[0]
    return frames[-1], {name: x[-1] for name, x in given.items() if name != "validate_args"}


def test_the_estimates_are_those_of_the_averaged_picture():
    method, clip = ll.AutoEnhance(white_balance=1.0), at_night(filmed(count=50, size=(64, 64)))
    picture, given = given_to(method, clip)
    own, alone = method.estimate(picture), method.estimate(clip[-1])
    given["noise"] = given["noise"].median()
    assert given["noise"] < 0.6 * alone["noise"]
    assert_close(given, own, rtol=0.15, atol=0.2 / 255)


def test_texture_is_not_taken_for_noise_once_the_noise_has_been_averaged():
    picture, given = given_to(method := ll.AutoEnhance(), at_night(filmed("chelsea")))
    assert given["noise"].median() < 0.9 * method.estimate(picture)["noise"]


@pytest.mark.parametrize("is_soft", [False, True])
def test_noise_that_is_frozen_in_time_is_still_smoothed(is_soft):
    frame = at_night(filmed(count=1), is_soft=is_soft)[0]
    _, given = given_to(method := ll.AutoEnhance(), frame.expand(20, -1, -1, -1))
    expected = method.estimate(frame)["noise"].expand_as(given["noise"])
    assert_close(given["noise"], expected, rtol=0.05, atol=0)


def test_the_noise_of_a_moving_subject_is_allowed_for():
    crossed = torch.full((30, 3, 96, 128), 0.4)
    for time, frame in enumerate(crossed):
        frame[:, 30:62, 12 * time % 96 :][..., :32] = 0.9
    clip = at_night(crossed)
    cells = given_to(ll.AutoEnhance(), clip, follow_camera=False)[1]["noise"]
    quiet, busy = cells[..., 18:, :].mean(), cells[..., 8:15, 21:23].mean()  # its leading edge
    assert 2 * quiet < busy < ll.AutoEnhance().estimate(clip[-1])["noise"]


def test_a_fixed_camera_need_not_be_followed():
    assert advantage(filmed(), follow_camera=False) > max(advantage(filmed()) - 0.3, 3)
    assert -0.5 < advantage(filmed(pan=2.7), follow_camera=False) < 1.5


def test_the_noise_on_a_blank_wall_is_not_followed():
    wall = torch.full((24, 3, 240, 320), 0.6)
    clip, truth = at_night(wall), noiseless(wall[-1])
    result = VideoEnhancer(torch.nn.Identity())(clip)
    assert decibels(result[-1], truth) > decibels(clip[-1], truth) + 9.5


def test_black_does_not_average_to_fog():
    scene = filmed()
    scene[..., :64] = 0
    clip = at_night(scene)
    black = levels(VideoEnhancer(torch.nn.Identity())(clip)[..., :56])
    assert black[-1] < 0.3 * levels(clip[..., :56]).mean()
    assert black.diff().abs().max() < 0.12


@pytest.mark.parametrize("speed", [1, 3])
def test_a_subject_is_no_worse_over_its_path(speed):
    scene, subject = filmed("coffee"), filmed(count=1, size=(32, 24))[0]
    for time, frame in enumerate(scene):
        frame[:, 30:62, 4 + speed * time :][..., :24] = subject
    assert advantage(scene, region=(..., slice(30, 62), slice(4, 28 + 29 * speed))) > 0


def test_noise_that_neighbours_share_is_not_taken_for_motion():
    assert advantage(filmed(), is_soft=True) > 3
    assert advantage(filmed(pan=4), is_soft=True) > 1


def test_a_pan_over_fine_texture_is_not_taken_for_noise():
    gravel = torch.tensor(skimage.data.gravel()).expand(3, -1, -1) / 255
    assert advantage(torch.stack([gravel[:, :96, x : x + 128] for x in range(0, 120, 4)])) > -0.3


@pytest.mark.parametrize(("speed", "least"), [(0, 7), (0.1, -0.3), (0.4, -0.3), (2, -0.3)])
@pytest.mark.parametrize(
    ("period", "angle", "is_crossed"), [(2.3, 0.1, False), (4, 0.3, False), (3.3, 0.9, True)]
)
def test_a_fine_mesh_is_not_smeared(period, angle, is_crossed, speed, least):
    moves = torch.arange(16.0)[:, None] * torch.tensor([0.3, 1.0]) * speed
    scene, clip = mesh(period, angle, moves, is_crossed=is_crossed)
    result = VideoEnhancer(torch.nn.Identity())(clip)
    assert decibels(result[10:], scene[10:]) > decibels(clip[10:], scene[10:]) + least


def test_the_setting_says_how_much():
    scene = filmed()
    none, little, usual = (advantage(scene, temporal_denoise=x) for x in (0, 0.1, 1))
    assert abs(none) < 0.1
    assert none + 0.5 < little < usual - 0.5


@pytest.mark.parametrize("colour", [(1, 1, 1), (0, 0, 0), (0.62, 0.62, 0.62), (0.9, 0.35, 0.5)])
def test_what_moves_leaves_no_trail_and_the_rest_is_cleaned(colour):
    scene, behind = torch.full((30, 3, 96, 128), 0.5), torch.zeros(30, 3, 96, 128, dtype=torch.bool)
    for time in range(30):
        scene[time, :, 10:30, 3 * time + 6 : 3 * time + 26] = torch.tensor(colour).view(3, 1, 1)
        behind[time, :, 10:30, 3 * time : 3 * time + 6] = True
    clip = at_night(scene)
    result = VideoEnhancer(torch.nn.Identity())(clip)
    ghost = (result - clip).movedim(1, 0)[behind.movedim(1, 0)].view(3, -1).mean(1)
    contrast = (noiseless(scene)[0, :, 20, 15] - noiseless(scene)[0, :, 90, 15]).norm()
    assert ghost.norm() < 0.1 * contrast
    assert (result - noiseless(scene))[15:, :, 60:].std() < 0.4 * (clip - noiseless(scene)).std()


def test_fine_detail_that_moves_is_kept():
    stripes = (torch.arange(64) + torch.arange(12).view(-1, 1, 1, 1)) % 2 * 0.1
    clip = at_night(torch.full((12, 3, 64, 64), 0.5))
    clip[..., 24:40, :] += stripes
    result = VideoEnhancer(torch.nn.Identity())(clip)
    assert (result - clip)[..., 24:40, :].abs().mean() < 0.01


def test_frozen_noise_is_left_to_the_method():
    """Averaging copies of one frame removes nothing, so the method must smooth as much as ever."""
    clip = at_night(filmed(count=1)).expand(12, -1, -1, -1)
    assert decibels(VideoEnhancer()(clip)[-1], ll.AutoEnhance()(clip[-1])) > 55


def test_bars_do_not_stop_the_denoising():
    clip = padded(at_night(filmed(count=16)), 0.0)
    result = VideoEnhancer(torch.nn.Identity())(clip)
    assert result[10:].diff(dim=0).std() < 0.3 * clip[10:].diff(dim=0).std()
    assert result[..., :32, :].abs().max() < 1e-4
