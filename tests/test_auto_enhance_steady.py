"""AutoEnhance on the frames that pipelines bring: lamps, padding, video's black, JPEGs, noise."""

from itertools import pairwise

import pytest
import torch
import torch.nn.functional as F
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import lowlight_torch as ll
from benchmarks import auto_enhance as mishaps
from tests.scenes import photo, read, scene, underexposed

enhance, estimate = ll.functional.auto_enhance, ll.AutoEnhance().estimate


@pytest.fixture(scope="module", params=[("coffee", 7), ("astronaut", 5)], ids=lambda p: p[0])
def dark(request):
    name, stops = request.param
    return (underexposed(photo(name, 2), stops) * 255).round().byte()


def largest_step(ratios):
    return max(abs(b / a - 1) for a, b in pairwise(ratios))


@pytest.mark.parametrize("cover", [mishaps.lamp, mishaps.lettering])
def test_a_small_light_leaves_the_rest(dark, cover):
    ratio = mishaps.covered_ratio(dark, enhance(dark), cover(dark, 0.005), 255)
    assert ratio == pytest.approx(1, abs=0.1)


def test_a_growing_lamp_meets_no_cliff(dark):
    masks = (mishaps.lamp(dark, 0.002 * 1.15**step) for step in range(32))
    plain = enhance(dark)
    assert largest_step([mishaps.covered_ratio(dark, plain, mask, 255) for mask in masks]) < 0.1


@pytest.mark.parametrize("level", [0, 16, 114, 128, 255])
def test_padding_on_any_side_leaves_the_picture(dark, level):
    generator, plain = torch.Generator().manual_seed(level), enhance(dark)
    for _ in range(8):
        shares, used = torch.rand(2, 4, generator=generator)
        shares = (0.6 * shares.square() * (used > 0.4)).tolist()
        assert mishaps.padded_ratio(dark, plain, shares, level) == pytest.approx(1, abs=0.1), shares


@pytest.mark.parametrize("level", [0, 114, 255])
def test_bars_do_not_change_the_estimates(dark, level):
    for image in (dark, mishaps.video_range(dark)):
        boxed = F.pad(image, (0, 0, 38, 38), value=level)
        assert_close(estimate(boxed), estimate(image), rtol=0.12, atol=1e-4)


def test_a_fade_meets_no_cliff():
    day = photo("chelsea", 3)
    means = torch.stack([enhance(day * 0.95**step).mean() for step in range(100)])
    assert means.diff().abs().max() < 0.05 * means.max()


def test_the_black_of_video_is_found_and_taken_off(dark):
    raised = mishaps.video_range(dark)
    assert estimate(dark)["black"] * 255 < 0.5
    assert estimate(raised)["black"] * 255 == pytest.approx(16, abs=0.5)
    assert mishaps.distance(enhance(raised), enhance(dark)) < 6
    assert mishaps.distance(enhance(raised, black=0.0), enhance(dark)) > 12


def test_video_black_does_not_deepen_the_shadows_of_real_photos(data):
    for name in ("42", "699", "86"):
        dark = read(data / f"lol-train/low/{name}.png")
        assert mishaps.distance(enhance(mishaps.video_range(dark)), enhance(dark)) < 6


@pytest.mark.parametrize("shift", [0, 3])
def test_jpeg_blocks_are_found_wherever_they_start(dark, shift):
    compressed = mishaps.jpeg(dark, 60)
    assert estimate(dark)["blocking"] == 0
    assert estimate(F.pad(compressed, (shift, 40, 0, 9), value=114))["blocking"] > 0.5


def test_jpeg_blocks_are_smoothed(data):
    compressed = mishaps.jpeg(read(data / "lol-train/low/139.png"), 80)
    usual, unaware, plain = (
        mishaps.block_steps(enhance(compressed, **settings))
        for settings in ({}, {"blocking": 0.0}, {"denoise": 0.0})
    )
    assert usual < min(1.3, 0.95 * unaware)
    assert plain > 1.6


@pytest.mark.parametrize("size", [(64, 64), (120, 160), (480, 640)])
@pytest.mark.parametrize(("level", "sigma"), [(0, 2), (2, 0), (2, 1.2), (5, 3), (16, 0), (18, 1.2)])
def test_a_frame_of_noise_stays_dark(size, level, sigma):
    grain = torch.randn(3, *size, generator=torch.Generator().manual_seed(0))
    frame = (level + sigma * grain).round().clamp(0, 255).byte()
    assert enhance(frame).float().mean() < 40
    assert enhance(F.pad(frame, (0, 0, 20, 20), value=114))[:, 20:-20].float().mean() < 40


def test_a_picture_as_faint_as_that_noise_is_brought_up():
    grain = torch.randn(3, 200, 300, generator=torch.Generator().manual_seed(0))
    faint = (8 * photo("coffee", 2) + 1.2 * grain).round().clamp(0, 255).byte()
    assert enhance(faint).float().mean() > 15 * faint.float().mean()


def test_estimates_are_differentiable_where_they_are_in_play():
    torch.manual_seed(0)
    blocks = F.interpolate(torch.rand(1, 1, 3, 40, dtype=torch.float64), scale_factor=8.0)
    image = 0.043 + blocks * 0.008 + scene(1, 3, 24, 320, dtype=torch.float64) * 0.006
    image += 0.003 * torch.randn_like(image)
    directions = torch.randn(2, *image.shape, dtype=torch.float64) / 1000

    def estimates(steps):
        return torch.cat([*estimate(image + torch.tensordot(steps, directions, 1)).values()])

    steps = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.functional.jacobian(estimates, steps).abs().min() > 0
    assert gradcheck(estimates, steps)
    assert gradgradcheck(estimates, steps)
