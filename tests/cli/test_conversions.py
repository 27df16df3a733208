"""What the command does between a file and a method."""

import os
from pathlib import Path

import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import ExifTags, Image

from tests.cli.folders import enhanced, listing, photos
from tests.io.samples import SRGB, camera_exif, largest_difference, load, noise, png16, save, scene
from tests.io.test_meaning import LINEAR
from tests.io.test_pixels import read_as_stored


def to_light(levels):
    return np.where(levels <= 0.04045, levels / 12.92, ((levels + 0.055) / 1.055) ** 2.4)


@pytest.mark.parametrize("chunk", LINEAR)
def test_linear_light_is_converted_for_the_method_and_back(lowlight, use_method, chunk):
    shown, seen = scene() / 255, []
    Path("a.png").write_bytes(png16(np.rint(to_light(shown) * 65535), LINEAR[chunk]))
    use_method(lambda image: seen.append(image) or image * 2)
    assert lowlight("enhance a.png -o b.png").errors == []
    assert largest_difference(seen[0][0].permute(1, 2, 0).numpy(), shown) < 1 / 255
    assert largest_difference(read_as_stored("b.png") / 65535, to_light(2 * shown)) < 1 / 255
    assert chunk.encode() in Path("b.png").read_bytes()


def test_the_way_back_from_srgb_is_exact(lowlight):
    pixels = noise(64, 64, 3, dtype=np.uint16)
    Path("a.png").write_bytes(png16(pixels, LINEAR["gAMA"]))
    lowlight("enhance a.png -o b.png --strength 0")
    np.testing.assert_array_equal(read_as_stored("b.png"), pixels)


def test_a_suspected_depth_is_mentioned_and_never_assumed(lowlight):
    pixels = scene().astype(np.uint16) * 7
    tifffile.imwrite("a.tif", pixels)
    status, _, (note,) = lowlight("enhance a.tif -o b.tif --strength 0")
    assert (status, "--white-level 1023" in note) == (0, True)
    np.testing.assert_array_equal(tifffile.imread("b.tif"), pixels)
    assert lowlight("enhance a.tif -o c.tif --strength 0 --white-level 1023").errors == []
    assert largest_difference(tifffile.imread("c.tif"), pixels / 1023 * 65535) < 0.51
    tifffile.imwrite("a.tif", scene().astype(np.uint16) * 100)
    assert lowlight("enhance a.tif -o d.tif").errors == []


def test_twelve_bits_that_clip_are_refused_until_the_white_is_given(lowlight):
    tifffile.imwrite("a.tif", (scene().astype(np.uint16) * 60).clip(0, 4095))
    status, _, (error,) = lowlight("enhance a.tif -o b.tif")
    assert (status, "12 bits" in error, "--white-level" in error) == (1, True, True)
    assert lowlight("enhance a.tif -o b.tif --white-level 4095")[::2] == (0, [])


def test_metadata_flags(lowlight):
    save(Path("a.png"), scene(), exif=camera_exif(6), icc_profile=SRGB)
    lowlight("enhance a.png -o bare.png --strip-metadata")
    lowlight("enhance a.png -o kept.png --keep-orientation")
    with Image.open("bare.png") as bare, Image.open("kept.png") as kept:
        assert (bare.size, bare.info) == ((40, 56), {"icc_profile": SRGB})
        assert kept.getexif()[ExifTags.Base.Orientation] == 6
    assert largest_difference(load("kept.png"), enhanced(scene())) <= 1
    assert "no orientation tag" in lowlight("enhance a.png -o a.ppm --keep-orientation").errors[0]


def test_a_heic_stays_about_its_size(lowlight):
    grainy = scene(160, 240) + noise(160, 240, 1) // 40
    pillow_heif.encode("RGB", (240, 160), grainy.tobytes(), "a.heic", quality=50)
    lowlight("enhance a.heic -o b.heic --strength 0")
    assert os.path.getsize("b.heic") < 2 * os.path.getsize("a.heic")


def test_every_kind_of_raw_file_fails(lowlight):
    photos("in/a.ppm")
    raw = {"b": b"II\x1a\0\0\0HEAPCCDR", "c": b"\0MRM", "d": b"FOVb", "e.RAW": b"no signature"}
    for name, head in {**raw, "._e.RAW": b"\0\5\x16\7"}.items():
        Path("in", name).write_bytes(head + bytes(99))
    status, out, errors = lowlight("enhance in -o out")
    assert (status, listing("out"), "1 passed over" in out) == (1, ["a.ppm"], True)
    assert ["camera raw" in error for error in errors] == [True] * 4


@pytest.mark.parametrize("words", ["enhance in -o out", "enhance -o out", "enhance in -o out --x"])
def test_no_name_steers_the_terminal(lowlight, words):
    name = "\x1b]0;x\x07\x7f\x9b\u202e\u2028.png"
    os.mkdir("in")
    Path("in", name).touch()
    errors = lowlight(words, *([] if words.endswith("in -o out") else [name])).errors
    assert all(line.isprintable() for line in errors)
    assert ascii(name)[1:-1] in errors[-1]
