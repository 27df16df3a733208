"""Ordinary situations in which more frames must not give a worse picture than one."""

import pytest
import torch
import torch.nn.functional as F

import lowlight_torch as ll
from lowlight_torch.video import VideoEnhancer
from tests.scenes import decibels
from tests.video.scenes import at_night, filmed, levels, noiseless


def grain_over_one_frames(film, region=(...,)):
    """For each frame. Two takes of a scene differ by their grain alone, whatever its texture."""

    def grain(way):
        noise = (way()(film(0)) - way()(film(1))).mean(-3)
        return (noise - F.avg_pool2d(noise, 3, 1, 1))[region].std((-2, -1))

    return grain(VideoEnhancer) / grain(ll.AutoEnhance)


@pytest.mark.parametrize("name", ["astronaut", "coffee"])
def test_a_moving_subject_is_no_grainier(name):
    scene = filmed(name, 19)
    for time, frame in enumerate(scene):
        frame[:, 20:80, time * 40 % 120 :][..., :40] = 0.55
    subject = (..., slice(26, 74), slice(86, 114))
    assert grain_over_one_frames(lambda seed: at_night(scene, seed=seed), subject)[17] < 1.2


@pytest.mark.parametrize("stops", [6, 4])
@pytest.mark.parametrize("is_dusk", [True, False])
def test_a_change_between_colour_and_infrared_brings_no_flash_of_grain(is_dusk, stops):
    scene = filmed(count=20)

    def film(seed):
        colour, grey = at_night(scene, seed=seed), at_night(scene[:, :1], stops, seed)
        first, second = (colour, grey.expand_as(colour))[:: 1 if is_dusk else -1]
        return torch.cat([first[:16], second[16:]])

    assert grain_over_one_frames(film)[16:].max() < 1.3


@pytest.mark.parametrize("stops", [(0, 5), (6, 0)])
def test_the_exposure_keeps_up_at_a_tunnel(stops):
    course = torch.linspace(*stops, 30)[torch.arange(-5, 45).clamp(0, 29)]
    clip = at_night(filmed(count=len(course)), course)
    lag = levels(VideoEnhancer()(clip) - ll.AutoEnhance()(clip)).abs()
    assert lag.max() < 20
    assert lag[-1] < 5


@pytest.mark.parametrize("power", [2, 6, 10])
def test_averaged_shadows_are_no_darker(power):
    cells = torch.rand(1, 1, 6, 8, generator=torch.Generator().manual_seed(power))
    scene = (ll.ops.resize(cells, (120, 160)).clamp(0, 1) ** power).expand(21, 3, -1, -1)
    clip, truth = at_night(scene), ll.AutoEnhance(denoise=0)(noiseless(scene[-1]))
    video, alone = VideoEnhancer()(clip)[-1], ll.AutoEnhance()(clip[-1])
    assert decibels(video, truth) > decibels(alone, truth)


def test_a_dark_subject_is_no_foggier_than_the_black_that_was_averaged():
    scene = filmed(count=21)
    scene[..., :64, :48] = 0
    scene[-1, :, 24:72, 72:120] = 0
    mean = VideoEnhancer(torch.nn.Identity())(clip := at_night(scene))[-1]
    subject = (..., slice(28, 68), slice(76, 116))
    assert mean[subject].mean() < 0.45 * clip[-1][subject].mean()
