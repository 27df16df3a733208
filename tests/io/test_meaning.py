"""Tone curves, colour descriptions and white levels."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms

from lowlight_torch.io import ImageFileError, read_image
from tests.io.samples import (
    AVIF,
    SRGB,
    SUFFIXES,
    channels_last,
    largest_difference,
    load,
    needs,
    noise,
    png16,
    png_chunk,
    save,
    scene,
)
from tests.io.test_pixels import copy, read

LINEAR_PROFILE = imagecodecs.cms_profile(
    "rgb",
    whitepoint=(0.3127, 0.329, 1),
    primaries=(0.64, 0.33, 1, 0.3, 0.6, 1, 0.15, 0.06, 1),
    gamma=1.0,
)
LINEAR = {
    "gAMA": png_chunk(b"gAMA", struct.pack(">I", 100_000)),
    "cICP": png_chunk(b"cICP", bytes([1, 8, 0, 1])),
    "iCCP": png_chunk(b"iCCP", b"p\0\0" + zlib.compress(LINEAR_PROFILE)),
}


def as_shown(path):
    """In 8-bit sRGB, by Pillow's colour management."""
    image, metadata = read_image(path, return_metadata=True)
    pixels = channels_last(image)
    image = Image.fromarray(np.rint(pixels / np.iinfo(pixels.dtype).max * 255).astype(np.uint8))
    if metadata.icc_profile:
        profiles = io.BytesIO(metadata.icc_profile), io.BytesIO(SRGB)
        image = ImageCms.profileToProfile(image, *profiles, outputMode="RGB")
    return np.array(image.convert("RGB"))


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".ppm"])
@pytest.mark.parametrize(
    ("chunk", "channels"), [("gAMA", 1), ("cICP", 1), *((c, 3) for c in LINEAR)]
)
def test_linear_grey_is_shown_alike_in_every_format(tmp_path, suffix, chunk, channels):
    (tmp_path / "a.png").write_bytes(png16(np.full((16, 16, channels), 14145), LINEAR[chunk]))
    shown = as_shown(copy(tmp_path / "a.png", tmp_path / f"b{suffix}"))
    assert largest_difference(shown, np.full((16, 16, 3), 128)) <= 2


@pytest.mark.parametrize("chunk", LINEAR)
def test_without_its_metadata_linear_light_is_read_on_the_srgb_curve(tmp_path, chunk):
    light = np.array([0, 0.0331, 0.2159, 1])  # of sRGB's levels 0, 51, 128 and 255
    pixels = np.rint(light * 65535)[None, :, None].repeat(3, 2)
    (tmp_path / "a.png").write_bytes(png16(pixels, LINEAR[chunk]))
    assert read(tmp_path / "a.png")[0, :, 1] / 257 == pytest.approx([0, 51, 128, 255], abs=0.5)


def test_wide_primaries_are_converted_and_srgb_is_left_exactly(tmp_path):
    red = np.full((4, 4, 3), (234 * 257, 51 * 257, 35 * 257))  # sRGB's, in Display P3
    (tmp_path / "a.png").write_bytes(png16(red, png_chunk(b"cICP", bytes([12, 13, 0, 1]))))
    result = load(copy(tmp_path / "a.png", tmp_path / "a.bmp"))
    assert largest_difference(result[0, 0], np.array([255, 0, 0])) <= 2
    source = save(tmp_path / "b.png", noise(30, 30, 3), icc_profile=SRGB)
    np.testing.assert_array_equal(load(copy(source, tmp_path / "b.bmp")), noise(30, 30, 3))


def test_a_cameras_adobe_rgb_becomes_a_profile(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {40961: 0xFFFF, ExifTags.IFD.Interop: {1: "R03"}}
    source = save(tmp_path / "a.jpg", np.full((8, 8, 3), (200, 100, 100), np.uint8), exif=exif)
    assert largest_difference(as_shown(source)[0, 0], np.array([227, 100, 100])) <= 2


def test_video_range_is_widened(tmp_path):
    levels = np.array([[[0], [16 * 256], [235 * 256]]])
    (tmp_path / "a.png").write_bytes(png16(levels, png_chunk(b"cICP", bytes([1, 13, 0, 0]))))
    assert read(copy(tmp_path / "a.png", tmp_path / "b.png")).tolist() == [[0, 0, 65535]]


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_stated_depths_are_honoured(tmp_path, bits):
    white, pixels = 2**bits - 1, noise(9, 7, 3, dtype=np.uint16) >> (17 - bits)
    (tmp_path / "a.png").write_bytes(png16(pixels, png_chunk(b"sBIT", bytes([bits] * 3))))
    tifffile.imwrite(tmp_path / "a.tif", pixels, extratags=[(281, "H", 3, [white] * 3)])
    (tmp_path / "a.ppm").write_bytes(b"P6 7 9 %d\n" % white + pixels.astype(">u2").tobytes())
    for name in ("a.png", "a.tif", "a.ppm"):
        assert largest_difference(read(tmp_path / name), pixels / white * 65535) < 0.51


def test_dark_photos_are_not_rescaled(tmp_path):
    dark = noise(9, 7, 3).astype(np.uint16)
    for widened in (dark << 4, np.rint(dark * (65535 / 4095))):
        (tmp_path / "a.png").write_bytes(png16(widened, png_chunk(b"sBIT", b"\x0c" * 3)))
        np.testing.assert_array_equal(read(tmp_path / "a.png"), widened)
    for tags in ([], [(281, "H", 1, 3000)]):
        tifffile.imwrite(tmp_path / "a.tif", dark * 3, extratags=tags)
        np.testing.assert_array_equal(read(tmp_path / "a.tif"), dark * 3)


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_a_peak_at_the_top_of_a_sensors_range_needs_a_white_level(tmp_path, bits):
    white, path = 2**bits - 1, tmp_path / "a.png"
    path.write_bytes(png16(np.array([[[7, 65535], [white, 65535]]])))  # opaque alpha is no peak
    with pytest.raises(ImageFileError, match=rf"{bits} bits.*--white-level\) {white}, or 65535"):
        read_image(path)
    assert read_image(path, white_level=65535).tolist() == [[[7, white]]]
    assert read_image(path, white_level=white)[0, 0, 1] == 65535
    path.write_bytes(png16(np.array([[[white - 1]]])))
    assert read_image(path).item() == white - 1


def test_white_level(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.uint16([[0, 341, 1023]]))
    assert read_image(path, white_level=1023).tolist() == [[[0, 21845, 65535]]]
    with pytest.warns(UserWarning, match="reach 1023.*clipped"):
        assert read_image(path, white_level=341).tolist() == [[[0, 65535, 65535]]]
    with pytest.raises(ValueError, match="white level"):
        read_image(path, white_level=0)
    tifffile.imwrite(path, np.uint8([[0, 200]]))
    assert read_image(path, white_level=1023).tolist() == [[[0, 200]]]
    tifffile.imwrite(path, np.float32([[0, 50, 200]]))
    assert read_image(path, white_level=200).tolist() == [[[0, 0.25, 1]]]


def test_float_overshoot_is_clamped(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.float32([[-0.01, 0.5, 1.00003, 1.5]]))
    assert read(tmp_path / "a.tif").tolist() == [[0, 0.5, 1, 1]]


def test_tiff_palette_of_eight_bits(tmp_path):
    palette, indices = noise(3, 256), scene()[..., 0]
    tifffile.imwrite(tmp_path / "a.tif", indices, colormap=palette.astype(np.uint16))
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), palette.T[indices])


@pytest.mark.parametrize(
    ("bits", "levels", "row", "expected"),
    [
        (1, [0, 255], b"\x60", [0, 255, 255, 0]),
        (4, [0, 255], b"\x01\x10", [0, 255, 255, 0]),
        (8, [0, 255], b"\0\1\1\0", [0, 255, 255, 0]),
        (4, range(16), b"\x12\x3f", [1, 2, 3, 15]),
    ],
)
def test_bmp_palette_of_plain_greys(tmp_path, bits, levels, row, expected):
    palette = b"".join(bytes([level] * 3 + [0]) for level in levels)
    header = struct.pack("<8xIIiiHH16xI4x", 54 + len(palette), 40, 4, 1, 1, bits, len(levels))
    (tmp_path / "a.bmp").write_bytes(b"BM" + header + palette + row.ljust(4, b"\0"))
    assert read(tmp_path / "a.bmp").tolist() == [expected]


def test_twelve_bit_jpeg(tmp_path):
    pixels = scene()[..., 0].astype(np.uint16) * 16
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(pixels, 100, bitspersample=12))
    assert largest_difference(read(tmp_path / "a.jpg") / 65535 * 4095, pixels) < 3


@needs(**AVIF)
def test_logarithmic_curves_are_named(tmp_path):
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(scene(), 90, transfer=9))
    with pytest.raises(ImageFileError, match="logarithmic"):
        read_image(tmp_path / "a.avif")
