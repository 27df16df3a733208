"""`Align` undoes motions that OpenCV made."""

import cv2
import kornia
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lowlight_torch as ll
from benchmarks.brackets import INNER, shakes, warped
from tests.brackets.scenes import bracket_of, expose, light_of, pixels_off, shifts, under_clouds
from tests.scenes import decibels, photo

ALIGN = ll.Align()
CLEAN = bracket_of()
SHAKES = shakes(CLEAN, 0)
SHAKEN = warped(CLEAN, SHAKES)


def error(bracket, matrices, **settings):
    return pixels_off(ALIGN.estimate(bracket, **settings)["transforms"], matrices, bracket)


@pytest.mark.parametrize("stops", [2, 4])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(["coffee", "astronaut", "chelsea"])))
def test_finds_a_shake_to_a_fraction_of_a_pixel(seed, name, stops):
    clean = bracket_of(name, (-stops, 0, stops))
    matrices = shakes(clean, seed)
    assert error(warped(clean, matrices), matrices) < 0.25


def test_finds_a_large_shake_in_any_order():
    matrices = shakes(CLEAN, 1, size=2.5)
    assert error(warped(CLEAN, matrices)[[1, 2, 0]], matrices[[1, 2, 0]]) < 0.25


def test_finds_perspective():
    corners = np.float32([[0, 0], [300, 0], [0, 200], [300, 200]])
    moved = corners + np.float32([[6, 3], [-5, -4], [1, -3], [2, 6]])
    keystone = cv2.getPerspectiveTransform(corners, moved)
    matrices = np.stack([keystone, np.eye(3), np.linalg.inv(keystone)])
    assert error(warped(CLEAN, matrices), matrices) < 0.25


def test_finds_a_shake_in_a_photo_that_it_shrinks():
    clean = expose(ll.ops.resize(light_of(step=1), (601, 903)).clamp(0, 1), (-2, 0))
    matrices = shakes(clean, 2)
    assert error(warped(clean, matrices), matrices) < 0.25


def test_survives_noise_and_jpeg():
    noisy = SHAKEN + 0.03 * torch.randn(SHAKEN.shape, generator=torch.Generator().manual_seed(0))
    files = (noisy.clamp(0, 1) * 255).byte().movedim(1, -1).numpy()
    read = [
        cv2.imdecode(cv2.imencode(".jpg", x, [cv2.IMWRITE_JPEG_QUALITY, 60])[1], 1) for x in files
    ]
    assert error(torch.tensor(np.stack(read)).movedim(-1, 1), SHAKES) < 0.5


def test_follows_the_scene_and_not_a_large_subject():
    bracket, subject = CLEAN.clone(), bracket_of("astronaut")[..., 20:140, 60:160]
    for index in range(3):
        bracket[index, :, 40:160, 80 + 10 * index : 180 + 10 * index] = subject[index]
    assert error(warped(bracket, SHAKES), SHAKES) < 0.3


def test_the_result_is_the_steady_bracket_up_to_its_edges():
    result, edge = ALIGN(SHAKEN), torch.ones(CLEAN.shape[-2:], dtype=torch.bool)
    edge[4:-4, 4:-4] = False
    assert torch.equal(result[1], SHAKEN[1])
    assert decibels(result[INNER], CLEAN[INNER]) > 33 > 20 > decibels(SHAKEN, CLEAN)
    assert decibels(result[..., edge], CLEAN[..., edge]) > 33


def test_a_bare_margin_is_the_reference_in_the_exposures_tones():
    clean = bracket_of(stops=(-3, -1, 1))
    result = ALIGN(warped(clean, shifts((20, 0), (0, 0), (0, -15))))
    assert decibels(result[0, :, :, -20:], clean[0, :, :, -20:]) > 45
    assert decibels(result[2, :, :15], clean[2, :, :15]) > 45


def test_a_tripod_bracket_is_untouched():
    assert torch.equal(ALIGN(CLEAN), CLEAN)


@pytest.mark.parametrize(
    ("name", "share", "drift", "look"),
    [
        ("coffee", 0.67, 4, {}),
        ("coffee", 0.85, 4, {}),
        ("coffee", 0.67, 4, {"contrast": 2.5}),
        ("coffee", 0.67, 4, {"ground": 0.15}),
        ("astronaut", 0.67, 2, {}),
        ("chelsea", 0.67, 15, {}),
        ("rocket", 0.8, 6, {}),
    ],
)
def test_sharp_ground_under_drifting_clouds_is_untouched(name, share, drift, look):
    bracket = under_clouds(name, share, drift, **look)
    assert torch.equal(ALIGN(bracket, reference=1), bracket)


@pytest.mark.parametrize("size", [0.15, 1])
def test_a_sharp_stamp_that_stays_does_not_hide_a_shake(size):
    clean = bracket_of("chelsea", step=1)
    matrices = shakes(clean, 2, size)
    bracket = warped(clean, matrices)
    bracket[..., -50:-20, -190:-20] = (photo("astronaut", 2)[0, 100:130, :170] > 0.5).float()
    assert error(bracket, matrices) < 0.25


def test_a_sharp_subject_is_not_followed_over_a_soft_scene():
    bracket = expose(ll.ops.box_filter(ll.ops.box_filter(light_of(step=1), 3), 3))
    subject = bracket_of("astronaut", step=1)[..., 40:240, 120:280]
    for index in range(3):
        bracket[index, :, 60:260, 150 + 6 * index : 310 + 6 * index] = subject[index]
    assert torch.equal(ALIGN(bracket), bracket)
    matrices = shakes(bracket, 3)
    assert error(warped(bracket, matrices), matrices) < 0.4


def test_a_slight_shake_is_found_in_a_photo_that_it_shrinks():
    clean = expose(ll.ops.resize(light_of(step=1), (1400, 2100)).clamp(0, 1), (-2, 0))
    matrices = shifts((1.2, -0.4), (0, 0))
    assert error(warped(clean, matrices), matrices) < 0.4


def test_half_a_pixel_is_corrected_below_the_tolerance_or_beside_a_larger_motion():
    matrices = shifts((0.5, -0.25), (0, 0), (-0.3, 0.2))
    bracket = warped(CLEAN, matrices, cv2.INTER_LANCZOS4)
    assert torch.equal(ALIGN(bracket), bracket)
    assert error(bracket, matrices, tolerance=0) < 0.15
    matrices[2, 0, 2] = 1
    assert error(warped(CLEAN, matrices, cv2.INTER_LANCZOS4), matrices) < 0.15


@pytest.mark.parametrize("kind", ["black", "white", "noise", "ramp", "another scene"])
def test_an_exposure_with_nothing_to_match_is_left_alone(kind):
    bracket = SHAKEN.clone()
    bracket[0] = {
        "black": 0,
        "white": 1,
        "noise": torch.rand(CLEAN.shape[1:], generator=torch.Generator().manual_seed(0)),
        "ramp": torch.linspace(0, 1, 300),
        "another scene": photo("astronaut")[:, :200, :300],
    }[kind]
    result = ALIGN(bracket, reference=1)
    assert torch.equal(result[:2], bracket[:2])
    assert decibels(result[2], CLEAN[2]) > 30


def test_stripes_are_not_slid_along_themselves():
    stripes = expose(light_of()[:, 100:101].expand(-1, 200, -1))
    matrices = shifts((3, 0), (0, 0), (-5, 0))
    across, along = ALIGN.estimate(warped(stripes, matrices))["transforms"][:, :2, 2].T
    assert across.tolist() == pytest.approx([-3, 0, 5], abs=0.1)
    assert along.abs().max() < 1


def test_any_exposure_can_be_the_reference():
    result, transforms = ALIGN(SHAKEN, reference=0), ll.Align(0).estimate(SHAKEN)["transforms"]
    assert torch.equal(result[0], SHAKEN[0])
    assert pixels_off(transforms, SHAKES @ np.linalg.inv(SHAKES[0]), SHAKEN) < 0.3


def test_the_transforms_are_kornias():
    transforms = ALIGN.estimate(SHAKEN)["transforms"]
    expected = kornia.geometry.warp_perspective(SHAKEN, transforms, (200, 300), mode="bicubic")
    assert decibels(ALIGN(SHAKEN)[INNER], expected[INNER]) > 40


def test_given_transforms_are_applied_relative_to_the_references():
    transforms = torch.tensor(shifts((5, 1), (2, 1), (2, -3)))
    result = ALIGN(CLEAN, transforms=transforms)
    expected = torch.stack([CLEAN[0].roll(3, -1), CLEAN[1], CLEAN[2].roll(-4, -2)])
    assert_close(result[INNER], expected[INNER])


def test_the_warp_interpolates_fine_waves():
    def waves(x, y):
        return (0.5 + 0.2 * torch.sin(1.5 * x) + 0.2 * torch.sin(1.2 * y + 0.4 * x))[None]

    x, y = torch.arange(90.0), torch.arange(80.0)[:, None]
    transforms = torch.tensor(shifts((0.3, -0.6), (0, 0)))
    moved, _ = ll.functional.align([waves(x, y)] * 2, transforms=transforms)
    assert_close(moved[INNER], waves(x - 0.3, y + 0.6)[INNER], atol=4e-3, rtol=0)


def test_a_singular_transform_gives_a_finite_result():
    transforms = torch.eye(3).repeat(3, 1, 1)
    transforms[0] = 0
    assert ALIGN(CLEAN, transforms=transforms).isfinite().all()
