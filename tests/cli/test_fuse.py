"""`lowlight fuse`."""

from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import ExifTags, Image

from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from tests.cli.folders import tensor
from tests.io.samples import camera_exif, channels_last, largest_difference, load, save, scene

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
