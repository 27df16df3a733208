"""The methods on public research photos, against reference results and their authors' own."""

import cv2
import numpy as np
import pytest
import torch

import lowlight_torch as ll
from lowlight_torch._catalog import SINGLE_IMAGE_METHODS
from tests import reference
from tests.scenes import decibels, read

LOL_SCORES = {
    "bimef": (14.17, 0.601),
    "illumination_fusion": (17.43, 0.509),
    "virtual_exposure": (16.88, 0.484),
    "brightening": (14.39, 0.511),
    "oagc": (16.41, 0.629),
}


def files(folder):
    found = sorted(folder.iterdir())
    assert found
    return found


def pair(folder):
    return read(folder / "under.png"), read(folder / "over.png")


@pytest.mark.parametrize("name", LOL_SCORES)
def test_single_image_methods_give_the_expected_pictures(data, name):
    for label, path in (("lol-1", "lol-eval/low/1.png"), ("mef-Tower", "mef/Tower.png")):
        result = getattr(ll.functional, name)(read(data / path))
        assert decibels(result, read(data / f"expected/{label}.{name}.png")) > 45


def test_fusions_give_the_expected_pictures(data):
    fused = ll.functional.two_exposure_fusion(*pair(data / "pairs/Venice"))
    assert decibels(fused, read(data / "expected/pairs-Venice.two_exposure_fusion.png")) > 45
    fused = ll.functional.mertens_fusion([read(path) for path in files(data / "stacks/Cave")])
    assert decibels(fused, read(data / "expected/stacks-Cave.mertens_fusion.png")) > 45


@pytest.mark.parametrize("name", LOL_SCORES)
def test_scores_on_lol(data, name):
    scores = []
    for path in files(data / "lol-eval/low"):
        result = getattr(ll.functional, name)(read(path))
        truth = read(data / "lol-eval/high" / path.name)
        scores.append((ll.metrics.psnr(result, truth), ll.metrics.ssim(result, truth)))
    psnr, ssim = np.mean(scores, 0)
    assert psnr == pytest.approx(LOL_SCORES[name][0], abs=0.05)
    assert ssim == pytest.approx(LOL_SCORES[name][1], abs=0.003)


def test_bimef_agrees_with_its_authors(data):
    paths = zip(
        *(files(data / "bimef-authors" / side) for side in ("input", "output")), strict=True
    )
    assert np.mean([decibels(ll.functional.bimef(read(a)), read(b)) for a, b in paths]) >= 39


def test_two_exposure_fusion_with_gamma_1_agrees_with_yang(data):
    for folder in files(data / "pairs"):
        fused = ll.functional.two_exposure_fusion(*pair(folder), gamma=1)
        assert decibels(fused, read(folder / "yang2018.png")) >= 29


def test_two_exposure_fusion_invents_no_colour(data):
    def chroma(x):
        return x.amax(0) - x.amin(0)

    for folder in files(data / "stacks"):
        first, *_, last = (read(path) / 255 for path in files(folder))
        excess = chroma(ll.functional.two_exposure_fusion(first, last))
        excess -= torch.maximum(chroma(first), chroma(last))
        assert (excess > 0.25).float().mean() < 0.001, folder.name


def test_mertens_agrees_with_opencv(data):
    for folder in files(data / "stacks"):
        bracket = [read(path) for path in files(folder)]
        arrays = [image.permute(1, 2, 0).contiguous().numpy() for image in bracket]
        expected = reference.to_tensor(cv2.createMergeMertens(1, 1, 1).process(arrays))
        assert decibels(ll.functional.mertens_fusion([x / 255 for x in bracket]), expected) >= 38


def test_the_solve_agrees_with_a_direct_one(data):
    for path in files(data / "mef")[::3] + files(data / "dicm")[::16]:
        image = read(path) / 255
        ratio = ll.BIMEF().estimate(image)["ratio"].item()
        expected = reference.to_tensor(reference.bimef(reference.to_array(image), ratio))
        assert decibels(ll.functional.bimef(image), expected) >= 55, path.name


def test_the_gamma_agrees_with_a_grid_search(data):
    for path in files(data / "mef")[::4]:
        image = read(path) / 255
        found = ll.OAGC().estimate(image)["gamma"].item()
        near = (found * np.geomspace(0.9, 1.1, 21)).clip(0.2, 5)
        grid, array = np.concatenate([near, np.geomspace(0.2, 5, 15)]), reference.to_array(image)
        best = grid[np.argmin([reference.gamma_objective(array, gamma) for gamma in grid])]
        assert found == pytest.approx(best, rel=0.025), path.name


@pytest.mark.parametrize("name", SINGLE_IMAGE_METHODS)
def test_no_gradient_spike_on_photos_with_black_pixels(data, name):
    for path in ("lol-train/low/113.png", "mef/Candle.png", "lime/1.bmp", "dicm/01.jpg"):
        image = (read(data / path) / 255).requires_grad_()
        (gradient,) = torch.autograd.grad(getattr(ll.functional, name)(image).sum(), image)
        assert gradient.abs().max() < 1e4, path
