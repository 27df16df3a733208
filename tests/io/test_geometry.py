"""Crops, turns and mirrors, applied or kept."""

import itertools
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image

from lowlight_torch.io import read_image, write_image
from tests.io.blocks import clap, exif_block, heif_with
from tests.io.samples import (
    AVIF,
    WITH_METADATA,
    camera_exif,
    channels_last,
    largest_difference,
    needs,
    save,
    scene,
)
from tests.io.test_metadata import STORED, as_a_viewer_shows
from tests.io.test_pixels import copy, read, read_as_stored


@pytest.mark.parametrize(
    "kind",
    [
        "heic",
        *(pytest.param(x, marks=needs(**AVIF)) for x in ("avif", "deep avif", "avif with alpha")),
    ],
)
def test_crop_then_rotation_then_mirror(tmp_path, kind):
    path, pixels = tmp_path / f"a.{'heic' if kind == 'heic' else 'avif'}", scene(64, 80)
    if kind == "deep avif":
        deep = pixels.astype(np.uint16) * 4
        path.write_bytes(imagecodecs.avif_encode(deep, 90, bitspersample=10, pixelformat="yuv420"))
    else:
        save(path, np.dstack([pixels, pixels[..., 0]]) if "alpha" in kind else pixels)
    data, stored = path.read_bytes(), read_as_stored(path)[7:28, 5:37]
    for turns, axis in itertools.product(range(4), (None, 0, 1)):
        mirror = [] if axis is None else [(b"imir", bytes([axis]))]
        path.write_bytes(
            heif_with(data, clap(32, 21, -38, -29), (b"irot", bytes([turns])), *mirror)
        )
        shown = np.rot90(stored, turns)
        np.testing.assert_array_equal(
            read_as_stored(path), shown if axis is None else np.flip(shown, axis)
        )
        image, metadata = read_image(path, return_metadata=True, keep_orientation=True)
        np.testing.assert_array_equal(channels_last(image), stored)
        assert "alpha" not in kind or metadata.alpha.shape == (21, 32)


@pytest.mark.parametrize("suffix", WITH_METADATA)
@pytest.mark.parametrize("orientation", [2, 6, 7])
@pytest.mark.parametrize("strip", [False, True])
def test_kept_orientation(tmp_path, suffix, orientation, strip):
    stored, result = STORED[orientation](scene()), tmp_path / f"b{suffix}"
    source = save(tmp_path / f"a{suffix}", stored, exif=camera_exif(orientation))
    image, metadata = read_image(source, return_metadata=True, keep_orientation=True)
    assert largest_difference(channels_last(image), stored) <= 4
    write_image(result, image, metadata=metadata, strip_metadata=strip)
    assert largest_difference(as_a_viewer_shows(result), scene()) <= 10
    assert read_image(result, keep_orientation=True).shape == image.shape
    assert (b"Nocturne" in result.read_bytes()) != strip


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("kind", "count", "code", "values"),
    [
        (1, 1, "B", [6]),
        (3, 2, "2H", [6, 0]),
        (4, 1, "I", [6]),
        (5, 1, "3I", [26, 12, 2]),  # a fraction lies outside the entry, at this offset
        (8, 1, "h", [6]),
        (11, 1, "f", [6]),
    ],
)
def test_orientation_of_any_type_is_applied_and_reset(tmp_path, order, kind, count, code, values):
    value = struct.pack(order + code, *values)
    exif = exif_block((274, kind, count, value[:4]), order=order, following=value[4:])
    result = copy(save(tmp_path / "a.png", np.rot90(scene()), exif=exif), tmp_path / "b.png")
    with Image.open(result) as image:
        assert image.getexif()[ExifTags.Base.Orientation] == 1
        np.testing.assert_array_equal(np.array(image), scene())


def test_a_thumbnail_before_the_picture_is_passed_over(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(scene()[::4, ::4], subfiletype=1)
        writer.write(np.rot90(scene()), extratags=[(274, "B", 1, 6)])
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), scene())
