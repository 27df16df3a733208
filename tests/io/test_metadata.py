"""Orientation is applied once, and EXIF, profiles and the rest reach the result."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import ExifTags, Image, ImageCms, ImageOps, PngImagePlugin

from lowlight_torch.io import Metadata, read_image, write_image
from tests.io.samples import (
    ARTIST,
    AVIF,
    GREY_PROFILE,
    SRGB,
    WITH_METADATA,
    camera_exif,
    largest_difference,
    needs,
    noise,
    png16,
    png_chunk,
    save,
    scene,
)
from tests.io.test_pixels import copy, read, read_as_stored

XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="6" xmp:Rating="5"/></x:xmpmeta>'
# How a camera stores an upright picture under each orientation, from the EXIF standard.
STORED = {
    1: lambda upright: upright,
    2: np.fliplr,
    3: lambda upright: np.rot90(upright, 2),
    4: np.flipud,
    5: lambda upright: upright.swapaxes(0, 1),
    6: np.rot90,
    7: lambda upright: np.rot90(upright, 2).swapaxes(0, 1),
    8: lambda upright: np.rot90(upright, -1),
}


def as_a_viewer_shows(path):
    with Image.open(path) as image:
        return np.array(ImageOps.exif_transpose(image))


@pytest.mark.parametrize("suffix", WITH_METADATA)
@pytest.mark.parametrize("orientation", STORED)
def test_orientation_is_applied_once(tmp_path, suffix, orientation):
    stored = STORED[orientation](scene())
    source = save(tmp_path / f"a{suffix}", stored, exif=camera_exif(orientation))
    assert largest_difference(read(source), scene()) <= 4
    assert (
        largest_difference(as_a_viewer_shows(copy(source, tmp_path / f"b{suffix}")), scene()) <= 10
    )


def test_alpha_and_sixteen_bits_turn_too(tmp_path):
    upright = noise(5, 8, 4, dtype=np.uint16)
    exif = png_chunk(b"eXIf", camera_exif(6)[6:])
    (tmp_path / "a.png").write_bytes(png16(np.rot90(upright), exif))
    result = tifffile.imread(copy(tmp_path / "a.png", tmp_path / "b.tif"))
    np.testing.assert_array_equal(result, upright)


@pytest.mark.parametrize("suffix", WITH_METADATA)
@pytest.mark.parametrize("endian", "<>")
@needs(pillow="11.0.0")  # to write and show XMP
def test_exif_profile_and_xmp_survive_there_and_back(tmp_path, suffix, endian):
    exif = camera_exif(6, endian)
    source = save(tmp_path / "a.jpg", np.rot90(scene()), exif=exif, icc_profile=SRGB, xmp=XMP)
    there = copy(source, tmp_path / f"b{suffix}")
    for path in (there, copy(there, tmp_path / "c.jpg")):
        with Image.open(path) as result:
            exif = result.getexif()
            assert exif.get(ExifTags.Base.Orientation, 1) == 1
            assert exif[ExifTags.Base.Artist].encode("latin-1") == ARTIST
            assert exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ISOSpeedRatings] == 6400
            assert exif.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitudeRef] == "N"
            assert result.info["icc_profile"] == SRGB
            assert result.info["xmp"] == XMP.replace(b'"6"', b'"1"')
            assert largest_difference(np.array(result), scene()) <= 10


def test_maker_note_stays_put_while_size_and_thumbnail_are_mended(tmp_path):
    exif = Image.Exif()
    exif.endian = "<"
    exif[ExifTags.Base.Orientation] = 6
    exif[ExifTags.IFD.Exif] = {37500: b"offsets within", 40962: 40, 40963: 56}
    block = bytearray(exif.tobytes()[6:])
    struct.pack_into("<I", block, 8 + 2 + 2 * 12, len(block))  # link a thumbnail's directory
    block += struct.pack("<HHHIII", 1, 259, 3, 1, 6, 0)
    source = save(tmp_path / "a.jpg", np.rot90(scene()), exif=b"Exif\0\0" + block)
    with Image.open(source) as before, Image.open(copy(source, tmp_path / "b.jpg")) as after:
        assert before.getexif().get_ifd(ExifTags.IFD.IFD1)
        assert not after.getexif().get_ifd(ExifTags.IFD.IFD1)
        assert after.info["exif"].index(b"offsets") == before.info["exif"].index(b"offsets")
        details = after.getexif().get_ifd(ExifTags.IFD.Exif)
        assert (details[40962], details[40963]) == after.size == (56, 40)


def test_exif_too_long_for_jpeg_gives_up_its_largest_field(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.Base.Make] = "Nocturne"
    exif[ExifTags.IFD.Exif] = {37500: bytes(70_000), 34855: 6400}
    with Image.open(
        copy(save(tmp_path / "a.png", scene(), exif=exif), tmp_path / "b.jpg")
    ) as result:
        assert result.getexif()[ExifTags.Base.Make] == "Nocturne"
        assert result.getexif().get_ifd(ExifTags.IFD.Exif) == {34855: 6400}


@pytest.mark.parametrize("exif", [b"rubbish", b"II*\0\xff\xff\0\0", camera_exif()[:30]])
def test_broken_exif_does_not_cost_the_picture(tmp_path, exif):
    source = save(tmp_path / "a.png", scene(), exif=exif)
    np.testing.assert_array_equal(read(copy(source, tmp_path / "b.tif")), scene())


def test_exif_as_gimp_stores_it_in_png(tmp_path):
    text, exif = PngImagePlugin.PngInfo(), camera_exif(6)
    text.add_text("Raw profile type exif", f"\nexif\n{len(exif):8}\n{exif.hex()}\n", zip=True)
    source = save(tmp_path / "a.png", np.rot90(scene()), pnginfo=text)
    np.testing.assert_array_equal(as_a_viewer_shows(copy(source, tmp_path / "b.png")), scene())


def test_profile_is_never_left_on_another_colour_space(tmp_path):
    source = save(tmp_path / "a.jpg", scene()[..., 0], icc_profile=GREY_PROFILE)
    with Image.open(copy(source, tmp_path / "b.png")) as result:
        assert result.info["icc_profile"] == GREY_PROFILE
    with Image.open(copy(source, tmp_path / "b.webp")) as result:  # WebP has no grey
        assert "icc_profile" not in result.info
    write_image(tmp_path / "c.png", torch.zeros(1, 4, 4), metadata=Metadata(icc_profile=SRGB))
    with Image.open(tmp_path / "c.png") as result:
        assert "icc_profile" not in result.info


@needs(**AVIF)
def test_display_p3_code_points_become_a_profile(tmp_path):
    (tmp_path / "a.avif").write_bytes(
        imagecodecs.avif_encode(scene(), 90, primaries=12, transfer=13)
    )
    with Image.open(copy(tmp_path / "a.avif", tmp_path / "b.jpg")) as result:
        profile = io.BytesIO(result.info["icc_profile"])
    red = Image.new("RGB", (1, 1), (255, 0, 0))
    in_p3 = np.array(ImageCms.profileToProfile(red, io.BytesIO(SRGB), profile))[0, 0]
    assert largest_difference(in_p3, np.array([234, 51, 35])) <= 1  # sRGB's red in Display P3


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_resolution_survives(tmp_path, suffix):
    source = save(tmp_path / f"a{suffix}", scene(), dpi=(300, 150))
    with Image.open(copy(source, tmp_path / f"b{suffix}")) as result:
        assert result.info["dpi"] == pytest.approx((300, 150), abs=0.02)


def test_comments_text_and_gamma_survive_in_their_own_format(tmp_path):
    source = save(tmp_path / "a.jpg", scene(), comment=b"harbour")
    with Image.open(copy(source, tmp_path / "b.jpg")) as result:
        assert result.info["comment"] == b"harbour"
    extra = png_chunk(b"gAMA", struct.pack(">I", 55555)) + png_chunk(b"tEXt", b"Title\0harbour")
    pixels = noise(4, 4, 3, dtype=np.uint16)
    (tmp_path / "a.png").write_bytes(png16(pixels, extra))
    with Image.open(copy(tmp_path / "a.png", tmp_path / "b.png")) as result:
        assert (result.info["Title"], result.info["gamma"]) == ("harbour", 0.55555)
    np.testing.assert_array_equal(read_as_stored(tmp_path / "b.png"), pixels)


@pytest.mark.parametrize("stray", [b"", b"$\x1d\x91", b"ab \xff"])
def test_bytes_after_a_raw_profile_do_not_cost_it(tmp_path, stray):
    block = camera_exif()
    text = b"\nexif\n%8d\n%s\n%s" % (len(block), block.hex("\n", -36).encode(), stray)
    chunk = png_chunk(b"tEXt", b"Raw profile type exif\0" + text)
    (tmp_path / "a.png").write_bytes(png16(noise(4, 4, 3, dtype="u2"), chunk))
    assert ARTIST in read_image(tmp_path / "a.png", return_metadata=True)[1].exif
