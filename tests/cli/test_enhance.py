"""`lowlight enhance` gives the library's results, in the same tree, and loses nothing."""

import errno
import os
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import ExifTags, Image

import lowlight_torch as ll
from lowlight_torch._catalog import SINGLE_IMAGE_METHODS
from lowlight_torch.cli import photo_files
from tests.cli.folders import contents, enhanced, listing, numbered, photos
from tests.io.samples import (
    AVIF,
    SRGB,
    SUFFIXES,
    camera_exif,
    largest_difference,
    load,
    needs,
    noise,
    png_header,
    save,
    scene,
)


@pytest.mark.parametrize("name", SINGLE_IMAGE_METHODS)
def test_one_file_gives_the_result_of_the_library(lowlight, name):
    photos("a.png")
    assert lowlight("enhance a.png -o new/b.tif --method", name).status == 0
    assert largest_difference(tifffile.imread("new/b.tif"), enhanced(scene(), name)) <= 1
    assert load("new/b.tif").mean() > scene().mean()


def test_settings_and_strength_reach_the_method(lowlight):
    photos("a.png")
    lowlight("enhance a.png -o b.png --method bimef --set ratio=2 --set mu=0.9 --strength 0.7")
    expected = enhanced(scene(), "bimef", ratio=2.0, mu=0.9, strength=0.7)
    assert largest_difference(load("b.png"), expected) <= 1
    assert largest_difference(enhanced(scene(), "bimef"), expected) > 10


def test_tree_names_and_formats_are_kept(lowlight):
    photos(
        *(f"in/夜 の 街/день{suffix.upper()}" for suffix in SUFFIXES), "in/.hidden/a.png", "b.png"
    )
    save(Path("in/really a jpeg.png"), scene(), format="JPEG")
    save(Path("in/no suffix"), scene(), format="PNG")
    status, out, errors = lowlight("enhance in b.png ./b.png -o out")
    assert (status, errors) == (0, [])
    assert f"Enhanced {len(SUFFIXES) + 4} images" in out
    assert listing("out") == sorted([*listing("in"), "b.png"])
    for name in listing("in"):
        with Image.open(Path("in", name)) as source, Image.open(Path("out", name)) as result:
            assert result.format == source.format
            error = np.array(result, float) - enhanced(np.array(source))
            # HEIC keeps colour at half size, so only its luma can be held to each pixel.
            assert result.format == "HEIF" or np.abs(error).mean() < 3
            assert np.abs(error @ [0.299, 0.587, 0.114]).mean() < 1
            assert np.abs(error.reshape(20, 2, 28, 2, 3).mean((1, 3))).mean() < 2


def test_format_and_quality(lowlight):
    photos("in/a.png", "in/b.JPEG")
    save(Path("in/2024.01.02"), scene(), format="BMP")
    assert lowlight("enhance in -o low --format jpg --quality 20").status == 0
    assert lowlight("enhance in -o high --format jpeg").status == 0
    assert listing("low") == ["2024.01.02.jpg", "a.jpg", "b.JPEG"]
    for name, data in contents("low").items():
        assert data.startswith(b"\xff\xd8")
        assert len(data) < len(contents("high")[name])


def test_orientation_alpha_grey_and_metadata_pass_through(lowlight):
    alpha, grey = noise(40, 56), scene()[..., 0].copy()
    stored = np.rot90(np.dstack([scene(), alpha]))
    save(Path("in/a.png"), stored, exif=camera_exif(6), icc_profile=SRGB)
    save(Path("in/grey.png"), grey)
    assert lowlight("enhance in -o out").status == 0
    with Image.open("out/a.png") as result:
        assert result.getexif()[ExifTags.Base.Orientation] == 1
        assert result.getexif()[ExifTags.Base.Make] == "Nocturne"
        assert result.info["icc_profile"] == SRGB
    np.testing.assert_array_equal(load("out/a.png")[..., 3], alpha)
    assert largest_difference(load("out/a.png")[..., :3], enhanced(scene())) <= 1
    assert largest_difference(load("out/grey.png"), enhanced(grey)) <= 1


def test_a_dark_sixteen_bit_ramp_keeps_its_levels(lowlight):
    ramp = np.tile(np.arange(500, 1012, dtype=np.uint16), (16, 1))  # three levels in 8 bits
    rgb = np.dstack([ramp] * 3)
    os.mkdir("in")
    for name, pixels in {
        "grey.png": ramp,
        "rgb.png": rgb,
        "grey.tif": ramp,
        "rgb.tif": rgb,
    }.items():
        cv2.imwrite(f"in/{name}", pixels)
    tifffile.imwrite(
        "in/planar.tif", np.stack([ramp] * 3), photometric="rgb", planarconfig="separate"
    )
    assert lowlight("enhance in -o out --method bimef").status == 0
    for name in listing("in"):
        result = cv2.imread(f"out/{name}", cv2.IMREAD_UNCHANGED)
        assert (result.dtype, result.ndim) == (np.uint16, 2 if "grey" in name else 3)
        assert len(np.unique(np.atleast_3d(result)[8, :, 0])) == 512
        assert result.mean() > 2 * ramp.mean()


@needs(**AVIF)
def test_a_deep_avif_stays_deep(lowlight):
    Path("a.avif").write_bytes(
        imagecodecs.avif_encode(scene().astype(np.uint16) * 4, 90, bitspersample=10)
    )
    assert lowlight("enhance a.avif -o out")[::2] == (0, [])
    result = imagecodecs.imread("out/a.avif")
    decoded = torch.from_numpy(imagecodecs.imread("a.avif") / 1023).permute(2, 0, 1)
    expected = ll.AutoEnhance()(decoded).permute(1, 2, 0).numpy()
    assert np.abs(result / 1023 - expected).mean() < 2 / 255
    assert len(np.unique(result)) > 256


def test_depth_that_a_format_cannot_keep_is_mentioned(lowlight):
    deep = scene().astype(np.uint16) * 16
    Path("a.jpg").write_bytes(imagecodecs.jpeg8_encode(deep, 90, bitspersample=12))
    status, _, (note,) = lowlight("enhance a.jpg -o out")
    assert status == 0
    assert "8 bits" in note


def test_damaged_files_get_a_line_each_and_sidecars_a_count(lowlight):
    photos("in/a.jpg", "in/z.png", "in/cut.jpg", "in/cut.tif", "in/moving.gif")
    save(Path("in/odd exif.jpg"), scene(), exif=camera_exif()[:40])
    for cut in (Path("in/cut.jpg"), Path("in/cut.tif")):
        cut.write_bytes(cut.read_bytes()[: 100 if cut.suffix == ".tif" else -200])
    Path("in/empty.png").touch()
    Path("in/two\nlines.png").write_text("<html>")
    Path("in/huge.png").write_bytes(png_header(60_000, 60_000))
    Path("in/gone.jpg").symlink_to("nowhere")
    tifffile.imwrite("in/a.ARW", scene())
    for name in ("a.xmp", ".DS_Store", "._a.jpg", "Thumbs.db"):
        Path("in", name).write_bytes(b"\0\5\x16\7 not an image")
    os.mkfifo("in/pipe.png")
    status, out, errors = lowlight("enhance in -o out")
    assert status == 1
    assert listing("out") == ["a.jpg", "odd exif.jpg", "z.png"]
    named = ["a.ARW", "cut.jpg", "cut.tif", "empty.png", "gone.jpg", "huge.png", "moving.gif"]
    assert sorted(line.split(": ")[1] for line in errors) == [
        f"in/{name}" for name in (*named, r"two\nlines.png")
    ]
    assert all(part in out for part in ("Enhanced 3 ", "5 passed over", "8 failed"))


def test_unreadable_folder_and_blocked_result(lowlight, monkeypatch):
    photos("in/locked/a.png", "in/blocked/a.png", "in/b.png", "out/blocked.png")
    os.rename("out/blocked.png", "out/blocked")
    listdir = os.listdir

    def deny(path):  # permissions would not stop root
        if str(path).endswith("locked") and not str(path).endswith("blocked"):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return listdir(path)

    monkeypatch.setattr(os, "listdir", deny)
    status, _, errors = lowlight("enhance in -o out")
    assert status == 1
    assert errors[0] == "lowlight: in/locked: Permission denied"
    assert "out/blocked/a.png: cannot make its folder" in errors[1]
    assert listing("out") == ["b.png", "blocked"]


def test_the_pixel_limit_is_adjustable(lowlight):
    photos("a.png")
    status, _, (error,) = lowlight("enhance a.png -o out --max-pixels 2239")
    assert status == 1
    assert "--max-pixels" in error
    assert lowlight("enhance a.png -o out --max-pixels 0.00224MP").status == 0


def test_in_place_on_request(lowlight):
    photos("in/a.png")
    assert lowlight("enhance in -o in --overwrite").status == 0
    assert listing("in") == ["a.png"]
    assert largest_difference(load("in/a.png"), enhanced(scene())) <= 1


def test_output_inside_the_input_is_not_read_and_links_are_followed_once(lowlight):
    photos("in/a.png", "elsewhere/b.png")
    Path("in/linked").symlink_to("../elsewhere")
    Path("elsewhere/loop").symlink_to("../in")
    for _ in range(2):
        assert lowlight("enhance in --overwrite -o", Path("in/sub/out").absolute()).status == 0
        assert listing("in/sub/out") == ["a.png", "linked/b.png"]


def test_a_full_disk_stops_the_run_and_the_same_command_finishes_it(lowlight, monkeypatch):
    numbered(60)
    room, finish = iter(range(5)), photo_files.finish

    def filling(*arguments):
        finish(*arguments)
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full:
        full.setattr(photo_files, "finish", filling)
        status, out, errors = lowlight("enhance in -o out --batch-size 2")
    assert status == 1
    assert "No space left" in errors[0]
    assert "not reached" in out
    assert len(listing("out")) == 5
    assert "Enhanced 55 " in lowlight("enhance in -o out").out
    assert listing("out") == listing("in")
