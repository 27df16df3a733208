"""The methods against the float64 reference, on photos that ship with scikit-image."""

import cv2
import numpy as np
import pytest
import torch

import lowlight_torch as ll
from tests import reference
from tests.contract.frames import hard_frames
from tests.reference import to_array, to_tensor
from tests.scenes import decibels, photo, read, scene

FUSIONS = [ll.MertensFusion(), ll.LabFusion(), ll.EdgeAwareFusion()]


def exposed(image, factor):
    return (image * factor).clamp(0, 1).mul(255).round() / 255


@pytest.fixture(params=[("rocket", 0.6), ("astronaut", 0.15), ("coffee", 0.3)], ids=lambda p: p[0])
def dark(request):
    name, factor = request.param
    return exposed(photo(name, 3), factor)


def test_bimef(dark):
    expected = to_tensor(reference.bimef(to_array(dark), 5.0))
    assert decibels(ll.functional.bimef(dark, ratio=5.0), expected) > 55


@pytest.mark.parametrize("settings", [{}, {"gamma": 1.0, "smoothness": 2.0}], ids=str)
def test_lime(dark, settings):
    expected = to_tensor(reference.lime(to_array(dark), **settings))
    assert decibels(ll.functional.lime(dark, **settings), expected) > 50


def test_both_solves_hold_on_the_hard_frames():
    for name, frame in hard_frames((90, 131)).items():
        x = to_array(frame)
        assert decibels(ll.functional.lime(frame), to_tensor(reference.lime(x))) > 45, name
        expected = to_tensor(reference.bimef(x, 5.0))
        assert decibels(ll.functional.bimef(frame, ratio=5.0), expected) > 55, name


def test_lime_agrees_with_its_author_and_scores_as_published(data):
    ours = ll.functional.lime(read(data / "lime/8.bmp"), gamma=0.7)
    assert decibels(ours, read(data / "lime-author/8.png")) > 35
    pairs = [(x, x.parents[1] / "high" / x.name) for x in (data / "lol-eval/low").iterdir()]
    scores = [decibels(ll.functional.lime(read(low)), read(high)) for low, high in pairs]
    assert np.mean(scores) == pytest.approx(16.76, abs=0.1)


@pytest.mark.parametrize(
    ("name", "least"), [("illumination_fusion", 35), ("virtual_exposure", 50), ("brightening", 85)]
)
def test_single_image_methods(dark, name, least):
    """The reference has OpenCV's 8-bit CLAHE, and saliency at full size."""
    dark = dark[:, :128, :160]
    expected = to_tensor(getattr(reference, name)(to_array(dark)))
    assert decibels(getattr(ll.functional, name)(dark), expected) > least


def test_oagc(dark):
    x = to_array(dark)
    expected = to_tensor(reference.edge_aware_fusion([x, x**0.4]))
    assert decibels(ll.functional.oagc(dark, gamma=0.4), expected) > 55


@pytest.mark.parametrize("name", ["mertens_fusion", "lab_fusion", "edge_aware_fusion"])
def test_fusions(dark, name):
    bracket = [exposed(dark, factor) for factor in (1, 2.5, 4, 7)]
    expected = to_tensor(getattr(reference, name)([to_array(x) for x in bracket]))
    fused = getattr(ll.functional, name)([bracket[index] for index in (2, 0, 3, 1)])
    assert decibels(fused, expected) > 60


def test_two_exposure_fusion_in_either_order(dark):
    bright = exposed(dark**0.8, 3)
    expected = to_tensor(reference.two_exposure_fusion(to_array(dark), to_array(bright), 0.7))
    for pair in ((dark, bright), (bright, dark)):
        assert decibels(ll.functional.two_exposure_fusion(*pair, gamma=0.7), expected) > 55


def test_mertens_agrees_with_opencv():
    bracket = [exposed(photo("coffee"), factor) for factor in (0.4, 1, 2.5)]
    arrays = [(to_array(x) * 255).round().astype(np.uint8) for x in bracket]
    expected = to_tensor(cv2.createMergeMertens(1, 1, 1).process(arrays))
    assert decibels(ll.functional.mertens_fusion(bracket), expected) > 38


@pytest.mark.parametrize("fusion", [*FUSIONS, lambda x: ll.TwoExposureFusion(gamma=1)(*x[:2])])
def test_fusing_copies_returns_the_image(fusion):
    flat = [torch.full((3, 40, 33), value) for value in (0.0, 0.5, 1.0)]
    for image in (*flat, photo("coffee", 9), photo("coffee", 9)[:1]):
        torch.testing.assert_close(fusion([image] * 3), image, atol=1e-5, rtol=0)


@pytest.mark.parametrize("fusion", [ll.MertensFusion, ll.EdgeAwareFusion])
@pytest.mark.parametrize("exponents", [(1, 1, 1), (2, 2, 1), (3, 1, 1), (1, 4, 2), (4, 4, 4)])
def test_blown_out_frames_get_no_share_at_any_exponent(fusion, exponents):
    settings = dict(zip(("contrast", "saturation", "exposedness"), exponents, strict=True))
    bracket = torch.tensor([1.0, 0.5, 1.0]).view(3, 1, 1, 1).expand(3, 3, 32, 32)
    assert (fusion(**settings)(bracket) - 0.5).abs().max() < 1e-3
    blended = ll.ops.blend(bracket, ll.ops.mertens_weight(bracket, *exponents))
    assert (blended - 0.5).abs().max() < 1e-3


def test_high_exponents_weigh_as_in_float64(dark):
    bracket = [exposed(dark, factor) for factor in (1, 4, 30)]
    arrays = [to_array(x) for x in bracket]
    weights = np.array([reference.mertens_weight(x) ** 4 for x in arrays])
    expected = to_tensor(reference.blend(arrays, weights / weights.max(0)))
    fused = ll.functional.mertens_fusion(bracket, contrast=4, saturation=4, exposedness=4)
    assert decibels(fused, expected) > 60


def test_two_exposures_invent_no_colour_between_black_and_white():
    generator = torch.Generator().manual_seed(0)
    dark, bright = (exposed(photo("coffee", 4), factor) for factor in (0.3, 2))
    blotches = torch.rand(2, 3, 10, 15, generator=generator)
    blotches = blotches.repeat_interleave(5, -1).repeat_interleave(5, -2)
    dark[:, :50, :75], bright[:, :50, :75] = (blotches[0] * 3).floor() / 255, 1
    bright[:, :50, :75] -= (blotches[1] * 8).floor() / 255
    fused = ll.functional.two_exposure_fusion(dark, bright)[:, 5:45, 5:70]
    assert (fused.amax(0) - fused.amin(0)).max() < 0.1


@pytest.mark.parametrize("fusion", FUSIONS)
def test_a_bracket_of_one_is_returned(fusion):
    bracket = scene(2, 1, 3, 17, 20)
    torch.testing.assert_close(fusion(bracket), bracket[:, 0])


def test_the_ratio_has_the_entropy_of_a_grid_search(dark):
    found = ll.BIMEF().estimate(dark)["ratio"].item()
    *grid, ours = reference.dark_entropies(to_array(dark), [*np.linspace(1, 7, 121), found])
    assert ours > max(grid) - 0.005


def test_bimef_leaves_a_photo_without_dark_pixels_alone():
    bright = 0.6 + scene(3, 20, 20) / 3
    assert ll.BIMEF().estimate(bright)["ratio"] == 1
    torch.testing.assert_close(ll.BIMEF()(bright), bright)


@pytest.mark.parametrize("exponent", [0.4, 1, 2])
def test_the_gamma_is_that_of_a_grid_search(exponent):
    image = exposed(photo("chelsea", 2) ** exponent, 1)
    grid = np.geomspace(0.2, 5, 401)
    best = grid[np.argmin([reference.gamma_objective(to_array(image), gamma) for gamma in grid])]
    assert ll.OAGC().estimate(image)["gamma"].item() == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize("name", ["astronaut", "rocket"])
def test_rounding_does_not_move_a_grey_photos_gamma(name):
    image = exposed(photo(name).mean(0, keepdim=True), 0.3)
    single, double = (ll.OAGC().estimate(x)["gamma"].item() for x in (image, image.double()))
    assert single == pytest.approx(double, rel=1e-5)


def test_the_exposure_meets_the_target():
    image = photo("coffee", 4).double() * 0.17
    k = ll.VirtualExposure().estimate(image)["exposure"]
    assert 6 < k < 12
    brightest = (image + k * image * (1 - image)).clamp(max=1)
    assert reference.luma(to_array(brightest)).mean() == pytest.approx(0.5, abs=1e-9)


def test_grey_world_option_removes_a_cast():
    image = scene(3, 32, 32) * torch.tensor([1, 0.7, 0.4]).view(3, 1, 1)
    plain, balanced = (ll.IlluminationFusion(grey_world=on)(image) for on in (False, True))
    assert balanced.mean((1, 2)).std() < plain.mean((1, 2)).std() / 5


def test_the_denoiser_works_on_the_reflectance():
    image = scene(3, 32, 32)
    halved = ll.IlluminationFusion(denoiser=lambda reflectance: reflectance / 2)(image)
    torch.testing.assert_close(2 * halved, ll.IlluminationFusion()(image))
    learned = ll.IlluminationFusion(denoiser=torch.nn.Conv2d(3, 3, 1))
    assert list(learned.state_dict()) == ["denoiser.weight", "denoiser.bias"]
