"""`BurstMerge` removes noise and leaves no ghost. Its contract is tested with the other layers'."""

import cv2
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lowlight_torch as ll
from benchmarks.brackets import shakes, warped
from lowlight_torch._registration.flow import TILE, find_flow, pyramid_of
from lowlight_torch._registration.tile_shift import shifted
from tests.scenes import decibels, photo
from tests.video.scenes import at_night, filmed, grain, mesh, noiseless

MIDDLE = 4  # the frame of eight that `shakes` leaves alone


def shaken(name, seed=0, size=0.7):
    frames = photo(name)[:, :260, :340].expand(8, -1, -1, -1)
    return warped(frames, shakes(frames, seed, size))[..., 20:-20, 20:-20]


def advantage(scene, stops=6.0, region=(...,), **noise):
    burst, truth = at_night(scene, stops, **noise), noiseless(scene[MIDDLE], stops)[region]
    merged = ll.functional.burst_merge(burst, reference=MIDDLE)
    return decibels(merged[region], truth) - decibels(burst[MIDDLE][region], truth)


@pytest.mark.parametrize("seed", range(4))
def test_the_flow_finds_a_shift_to_a_fraction_of_a_pixel(seed):
    shift = np.random.default_rng(seed).uniform(-14, 14, 2)
    grey = photo("astronaut").mean(0)[:200, :260].numpy()
    matrix = np.c_[np.eye(2), shift[::-1]]
    moved = cv2.warpAffine(grey, matrix, (260, 200), flags=cv2.INTER_LANCZOS4)
    pair = at_night(torch.tensor(np.stack([grey, moved]))[:, None, 20:-20, 20:-20].clamp(0, 1), 4)
    errors = (
        find_flow(*(pyramid_of(x[None]) for x in pair), 1)[0].flatten(1)
        - torch.tensor(shift)[:, None]
    )
    assert errors.norm(dim=0).median() < 0.12


def test_a_shift_is_exact_for_whole_pixels_and_close_between():
    def waves(down, across):
        y, x = torch.arange(37.0)[:, None] + down, torch.arange(45.0) + across
        return torch.stack([(0.5 * x + 0.3 * y).sin(), (0.2 * x - 0.6 * y).cos()])

    for offset, error in (((-3.0, 2.0), 1e-5), ((1.25, -2.6), 0.03)):
        flow = torch.tensor(offset).view(2, 1, 1).expand(2, 5, 6)
        moved = shifted(waves(0, 0)[None], flow[None], TILE)[0]
        assert_close(moved[:, 4:-4, 4:-4], waves(*offset)[:, 4:-4, 4:-4], atol=error, rtol=0)


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea", "rocket"])
def test_eight_shaken_frames_gain_what_their_mean_would(name):
    assert advantage(shaken(name)) > 8


def test_noise_that_neighbours_share_is_merged_too():
    assert advantage(shaken("coffee"), is_soft=True) > 7


def test_light_that_drifts_does_not_stop_the_merge():
    stops = 4 + 0.1 * torch.tensor([1, -1, 1, -1, 0, 1, -1, 1])
    burst, truth = at_night(filmed(count=8), stops), noiseless(filmed(count=1)[0], 4)
    assert decibels(ll.BurstMerge(MIDDLE)(burst), truth) > decibels(burst[MIDDLE], truth) + 7.5


def test_clipped_noise_leaves_no_fog():
    scene = torch.zeros(8, 3, 96, 128)
    scene[..., 64:] = 0.25
    burst = at_night(scene)
    merged = ll.BurstMerge()(burst)
    assert merged[..., :60].mean() < 0.4 * burst[..., :60].mean()
    assert (merged / noiseless(scene[0]))[..., 68:].mean().item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("speed", [2, 7, 25])
@pytest.mark.parametrize("stops", [3, 6])
def test_a_subject_that_moves_is_no_worse_than_in_one_frame(speed, stops):
    scene, subject = shaken("coffee"), filmed("astronaut", 1, size=(60, 40))[0]
    for index, frame in enumerate(scene):
        frame[:, 80:140, 20 + speed * index :][..., :40] = subject
    start = 20 + speed * MIDDLE
    for columns in (slice(20, 60 + 7 * speed), slice(start, start + 40)):
        assert advantage(scene, stops, (..., slice(80, 140), columns)) > 0
    assert advantage(scene, stops, (..., slice(170, None), slice(None))) > stops - 2


@pytest.mark.parametrize("is_soft", [False, True])
def test_a_subject_that_moves_is_as_clean_as_the_rest(is_soft):
    scene, figure = filmed("coffee", 8, size=(128, 256)), (..., slice(36, 92), slice(132, 164))
    for index, frame in enumerate(scene):
        frame[:, 30:98, 6 + 30 * index :][..., :44] = torch.tensor([0.5, 0.6, 0.7]).view(3, 1, 1)
    burst, at_rest = (at_night(x, is_soft=is_soft) for x in (scene, scene[[MIDDLE] * 8]))
    merged, enhance = ll.BurstMerge(MIDDLE)(burst), ll.AutoEnhance()
    assert 0.7 < grain(merged[figure]) / grain(at_rest.mean(0)[figure]) < 1.4
    # The denoiser leaves more of a quiet picture's grain, so even a perfect mean may show more.
    most = max(grain(enhance(x)[figure]) for x in (burst[MIDDLE], at_rest.mean(0)))
    assert grain(enhance(merged)[figure]) < 1.2 * most


@pytest.mark.parametrize(("shake", "least"), [(0, 7), (1, 0), (4, 0)])
@pytest.mark.parametrize(("period", "angle", "is_crossed"), [(3, 0.7, False), (4.1, 0.3, True)])
def test_a_fine_mesh_is_not_smeared(period, angle, is_crossed, shake, least):
    moves = shake * (2 * torch.rand(8, 2, generator=torch.Generator().manual_seed(0)) - 1)
    scene, burst = mesh(period, angle, moves, is_crossed=is_crossed)
    assert decibels(ll.BurstMerge(0)(burst), scene[0]) > decibels(burst[0], scene[0]) + least


def test_frames_of_other_scenes_are_left_out():
    others = [filmed(name, 1)[0] for name in ("coffee", "chelsea", "rocket")]
    burst = at_night(torch.stack([filmed(count=1)[0], *others]), 4)
    assert decibels(ll.BurstMerge(0)(burst), burst[0]) > 50


def test_copies_of_one_frame_give_that_frame():
    frame = at_night(filmed(count=1))[0]
    assert decibels(ll.BurstMerge()([frame] * 4), frame) > 55


def test_bars_stay_black_and_do_not_stop_the_merge():
    burst = at_night(shaken("coffee"))
    burst[..., :30, :] = burst[..., -30:, :] = 0
    merged, truth = ll.BurstMerge(MIDDLE)(burst), noiseless(shaken("coffee")[MIDDLE])
    inner = (..., slice(40, -40), slice(None))
    assert merged[:, :28].max() < 1 / 255
    assert decibels(merged[inner], truth[inner]) > decibels(burst[MIDDLE][inner], truth[inner]) + 5


def test_the_default_reference_is_the_sharpest():
    scene = filmed(count=4, pan=1)
    bursts = torch.stack([ll.ops.box_filter(scene, 1)] * 2)
    bursts[0, 3], bursts[1, 1] = scene[3], scene[1]
    assert ll.BurstMerge().estimate(at_night(bursts))["reference"].tolist() == [3, 1]


@pytest.mark.parametrize("count", [3, 6])
def test_a_stray_frame_is_not_the_reference(count):
    """The burst is blurred, so each stray is sharper than any of its frames."""
    scene, other = filmed("coffee", count, pan=2), at_night(filmed(count=1))[0]
    burst = at_night(ll.ops.box_filter(scene, 1))
    strays = [at_night(scene[1], stops) for stops in (0, 5, 8)]
    strays += [filmed(count=1)[0], other * burst.mean() / other.mean()]
    bursts = burst.repeat(len(strays), 1, 1, 1, 1)
    bursts[:, 1] = torch.stack(strays)
    assert 1 not in ll.BurstMerge().estimate(bursts)["reference"].tolist()
    rest = ll.BurstMerge(0)(burst[torch.arange(count) != 1])
    assert min(decibels(x, rest) for x in ll.BurstMerge(0)(bursts)) > 55


def test_a_brighter_frame_is_no_sharper():
    scene = filmed(count=1)[0] / 4
    blurred = scene.lerp(ll.ops.box_filter(scene, 1), 0.3)
    burst = torch.stack([1.3 * blurred, scene, 1.15 * blurred, 0.9 * blurred])
    assert ll.BurstMerge().estimate(burst)["reference"] == 1


def test_a_real_burst_loses_its_noise_and_keeps_its_edges(data):
    burst = torch.stack([ll.io.read_image(path) for path in sorted(data.glob("burst/*"))]) / 255
    merged, one = ll.BurstMerge(0)(burst), burst[0]
    assert ll.ops.estimate_noise(merged) < 0.65 * ll.ops.estimate_noise(one)
    slopes = ll.ops.box_filter(ll.ops.luma(torch.stack([merged, one])), 1).diff().abs()
    edges = slopes.flatten(1).quantile(0.995, 1)
    assert edges[0] > 0.9 * edges[1]
