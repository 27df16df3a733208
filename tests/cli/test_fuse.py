"""`lowlight fuse`."""

from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from PIL import ExifTags, Image

import lowlight_torch as ll
from benchmarks.brackets import shakes, warped
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from tests.brackets.scenes import bracket_of
from tests.cli.folders import tensor
from tests.io.samples import camera_exif, channels_last, largest_difference, load, save, scene
from tests.scenes import decibels, read

EXPOSURES = [(scene() * gain).clip(0, 255).astype(np.uint8) for gain in (0.5, 3.0, 1.5)]


@pytest.fixture(autouse=True)
def _exposures(_in_a_fresh_folder):
    for name, pixels in zip("abc", EXPOSURES, strict=True):
        save(Path(f"{name}.png"), pixels, exif=camera_exif() if name == "a" else b"")


def fused(name, exposures, **settings):
    method, images = METHODS[name].load()(**settings), [tensor(pixels) for pixels in exposures]
    return channels_last(method(*images) if METHODS[name].takes == "pair" else method(images))


@pytest.mark.parametrize("name", [name for name in METHODS if name not in SINGLE_IMAGE_METHODS])
def test_gives_the_result_of_the_library(lowlight, name):
    assert lowlight("fuse a.png b.png -o new/out.png --method", name).status == 0
    assert largest_difference(load("new/out.png"), fused(name, EXPOSURES[:2])) <= 1
    with Image.open("new/out.png") as result:
        assert result.getexif()[ExifTags.Base.Make] == "Nocturne"


def test_the_default_follows_the_number_of_exposures(lowlight):
    assert "two_exposure_fusion" in lowlight("fuse a.png b.png -o out.png").out
    assert lowlight("fuse a.png b.png c.png -o out.png --overwrite --set levels=2").status == 0
    assert largest_difference(load("out.png"), fused("mertens_fusion", EXPOSURES, levels=2)) <= 1


def test_mixed_depths_give_the_deeper(lowlight):
    cv2.imwrite("deep.png", EXPOSURES[1][..., ::-1] * np.uint16(257))
    assert lowlight("fuse a.png deep.png c.png -o out.png").status == 0
    result = cv2.imread("out.png", cv2.IMREAD_UNCHANGED)[..., ::-1]
    assert largest_difference(result / 257, fused("mertens_fusion", EXPOSURES)) <= 1


def test_mismatched_and_damaged_exposures_are_named(lowlight):
    save(Path("small.png"), scene(20, 30))
    Path("empty.png").touch()
    status, _, (error,) = lowlight("fuse a.png small.png -o out.png")
    assert status == 2
    assert "a.png is 56x40 colour and small.png is 30x20" in error
    status, _, errors = lowlight("fuse a.png empty.png -o out.png")
    assert (status, errors) == (1, ["lowlight: empty.png: the file is empty"])
    assert not Path("out.png").exists()


STEADY = bracket_of(stops=(-2, -1, 0))
SHAKEN = warped(STEADY, shakes(STEADY, 0))
FUSE_THREE = "fuse x.png y.png z.png -o out.png --overwrite"


def store(bracket, alphas=(None, None, None)):
    """Write the files of `FUSE_THREE`, and give the bracket as they hold it."""
    levels = (bracket * 255).round().byte()
    for name, image, alpha in zip("xyz", levels, alphas, strict=True):
        planes = image if alpha is None else torch.cat([image, alpha[None]])
        Image.fromarray(planes.permute(1, 2, 0).numpy()).save(f"{name}.png")
    return levels


def margin(columns, opacity=255):
    alpha = torch.full(STEADY.shape[-2:], opacity, dtype=torch.uint8)
    alpha[:, columns] = 0
    return alpha


def test_aligns_unless_told_not_to(lowlight):
    bracket = store(SHAKEN)
    assert lowlight(FUSE_THREE).errors == []
    assert decibels(read("out.png"), ll.MertensFusion()(STEADY)) > 33
    assert lowlight(FUSE_THREE, "--no-align").status == 0
    assert torch.equal(read("out.png"), ll.MertensFusion()(bracket))


def test_a_tripod_bracket_is_fused_as_it_is(lowlight):
    bracket = store(STEADY)
    assert lowlight(FUSE_THREE).errors == []
    assert torch.equal(read("out.png"), ll.MertensFusion()(bracket))


@pytest.mark.parametrize("reference", ["2", "-1", "./z.png"])
def test_deghosts_towards_the_reference(lowlight, reference):
    visited = SHAKEN.clone()
    visited[:2, :, 50:110, 100:160] = 0.6
    bracket = ll.Align(2)(store(visited) / 255)
    assert lowlight(FUSE_THREE, "--deghost", "--reference", reference).status == 0
    assert decibels(read("out.png"), ll.MertensFusion()(ll.Deghost(2)(bracket))) > 45
    assert decibels(read("out.png"), ll.MertensFusion()(bracket)) < 30


@pytest.mark.parametrize("reference", ["2", "c.png", "nowhere.png", ""])
def test_a_reference_that_is_no_exposure_is_refused(lowlight, reference):
    status, _, (error,) = lowlight("fuse a.png b.png -o out.png --reference", reference)
    assert status == 2
    assert "0 to 1" in error


def test_a_failed_alignment_is_named(lowlight):
    store(torch.stack([SHAKEN[0], SHAKEN[1], SHAKEN[2].flip(-1, -2)]))
    status, _, (remark,) = lowlight(FUSE_THREE)
    assert status == 0
    assert remark.startswith("lowlight: z.png: note: alignment failed")
    assert lowlight(FUSE_THREE, "--no-align").errors == []


@pytest.mark.parametrize(("bracket", "flag"), [(STEADY, "--no-align"), (SHAKEN, "--deghost")])
def test_what_is_transparent_has_no_weight(lowlight, bracket, flag):
    alphas, results = [margin(slice(40)), margin(slice(-50, None)), None], []
    for hidden in (0, 0.5):
        bracket = bracket.clone()
        bracket[0, :, :, :40] = bracket[1, :, :, -50:] = hidden
        store(bracket, alphas)
        assert lowlight(FUSE_THREE, flag, "--reference", 1).errors == []
        results.append(np.array(Image.open("out.png")))
    assert np.array_equal(*results)
    assert (results[0][30:-30, :-30, 3] == 255).all()
    inner = (..., slice(15, -15), slice(15, -15))
    assert decibels(read("out.png")[inner], ll.MertensFusion()(STEADY)[inner]) > 32


def test_the_result_is_as_opaque_as_its_most_opaque_exposure(lowlight):
    store(STEADY, [margin(slice(width), 128) for width in (30, 20, 25)])
    assert lowlight(FUSE_THREE).errors == []
    assert np.array_equal(np.array(Image.open("out.png"))[..., 3], margin(slice(20), 128))
    assert decibels(read("out.png")[..., 20:], ll.MertensFusion()(STEADY)[..., 20:]) > 35


def test_a_wholly_transparent_exposure_adds_nothing_of_its_own(lowlight):
    bracket = store(STEADY, [margin(slice(None)), None, None])
    assert lowlight(FUSE_THREE, "--reference", 1).status == 0
    assert decibels(read("out.png"), ll.MertensFusion()(bracket[[1, 1, 2]])) > 45


def test_the_options_for_files_apply(lowlight):
    assert lowlight("fuse a.png b.png -o out.png --strip-metadata").status == 0
    with Image.open("out.png") as result:
        assert ExifTags.Base.Make not in result.getexif()
