"""A location can be dropped from every format, and other metadata is not dropped by accident."""

import io
import struct
import zlib
from base64 import b64encode
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import torch
from PIL import ExifTags, Image, IptcImagePlugin

from lowlight_torch.io import Metadata, read_image, write_image
from tests.io.blocks import (
    IPTC,
    KEYWORDS,
    MOTION_XMP,
    PHOTOSHOP,
    exif_block,
    extended_xmp_segments,
    jpeg_segment,
    raw_profile,
    xmp_packet,
)
from tests.io.samples import SRGB, WITH_METADATA, camera_exif, noise, png_chunk, save, scene
from tests.io.test_pixels import copy, read

PLACE = b"Tromso"
HIDING_PLACES = {
    "comment": (".jpg", jpeg_segment(0xFE, PLACE)),
    "iptc": (".jpg", jpeg_segment(0xED, PHOTOSHOP)),
    "text": (".png", png_chunk(b"tEXt", b"exif:GPSAreaInformation\0" + PLACE)),
    "compressed": (".png", png_chunk(b"zTXt", b"Comment\0\0" + zlib.compress(PLACE, 0))),
    "raw iptc": (".png", raw_profile(b"iptc", PHOTOSHOP[14:])),
    "raw xmp": (".png", raw_profile(b"xmp", xmp_packet(b'dc:coverage="%s"' % PLACE))),
}


def with_block(folder, suffix, block, **options):
    path = save(folder / f"source{suffix}", scene(), **options)
    data, at = path.read_bytes(), 2 if suffix == ".jpg" else 33
    path.write_bytes(data[:at] + block + data[at:])
    return path


def tells_the_place(path):
    return any(form in path.read_bytes() for form in (PLACE, PLACE.hex().encode()))


@pytest.mark.parametrize("where", HIDING_PLACES)
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_text_is_kept_until_it_is_dropped(tmp_path, where, suffix):
    source = with_block(tmp_path, *HIDING_PLACES[where], icc_profile=SRGB)
    image, metadata = read_image(source, return_metadata=True)
    kept, recipe, stripped = (tmp_path / f"{name}{suffix}" for name in "abc")
    write_image(kept, image, metadata=replace(metadata, dpi=(96, 96)))
    assert tells_the_place(kept) == (where != "text" or suffix == ".png")
    write_image(recipe, image, metadata=replace(metadata, exif=None, xmp=None))
    write_image(stripped, image, metadata=metadata, strip_metadata=True)
    for path in (recipe, stripped):
        assert not tells_the_place(path)
        with Image.open(path) as result:
            assert result.info["icc_profile"] == SRGB


@pytest.mark.parametrize("suffix", WITH_METADATA[1:])
def test_stripping_leaves_the_profile_and_alpha(tmp_path, suffix):
    metadata = Metadata(exif=camera_exif(), xmp=MOTION_XMP, icc_profile=SRGB, alpha=noise(8, 8))
    path = tmp_path / f"a{suffix}"
    write_image(path, torch.zeros(3, 8, 8).byte(), metadata=metadata, strip_metadata=True)
    _, left = read_image(path, return_metadata=True)
    assert (left.exif, left.xmp, left.icc_profile) == (None, None, SRGB)
    assert (left.alpha == metadata.alpha).all()
    assert b"Nocturne" not in path.read_bytes()


def test_iptc_comes_back_from_other_formats(tmp_path):
    path = with_block(tmp_path, *HIDING_PLACES["iptc"])
    for name in ("a.png", "b.tif", "c.jpg"):
        path = copy(path, tmp_path / name)
    with Image.open(path) as result:
        assert IptcImagePlugin.getiptcinfo(result)[2, 25] == b"harbour"


def test_a_tiffs_photoshop_resources_are_kept_until_they_are_dropped(tmp_path):
    resources = b"8BIM\4\x0b\0\0\0\0\0\6" + PLACE  # its URL
    tags = [(34377, "B", len(resources), resources), (37395, "s", 0, "cropped")]
    tifffile.imwrite(tmp_path / "a.tif", scene(), extratags=tags)
    with Image.open(copy(tmp_path / "a.tif", tmp_path / "b.tif")) as result:
        assert (result.tag_v2[34377], result.tag_v2[37395]) == (resources, "cropped")
    image, metadata = read_image(tmp_path / "a.tif", return_metadata=True)
    write_image(tmp_path / "c.tif", image, metadata=replace(metadata, exif=None, xmp=None))
    assert not tells_the_place(tmp_path / "c.tif")


def test_only_the_index_of_attachments_leaves_the_xmp(tmp_path):
    source = with_block(
        tmp_path, ".jpg", jpeg_segment(0xE1, b"http://ns.adobe.com/xap/1.0/\0" + MOTION_XMP)
    )
    with Image.open(copy(source, tmp_path / "b.jpg")) as result:
        [[description]] = ElementTree.fromstring(result.info["xmp"])
    names = [name.split("}")[1] for name in (*description.attrib, *(e.tag for e in description))]
    assert names == ["about", "Rating", "Orientation", "BurstID", "subject"]


def test_extended_xmp_is_read(tmp_path):
    source = with_block(tmp_path, ".jpg", extended_xmp_segments(100))
    xmp = read_image(source, return_metadata=True)[1].xmp
    assert len(ElementTree.fromstring(xmp)[0]) == 2
    assert [part in xmp for part in (b"Rating", KEYWORDS, b"GDepth", b"HasExt")] == [1, 1, 0, 0]


def test_xmp_too_long_for_a_segment_is_extended(tmp_path):
    long = b"<dc:source>%s</dc:source>" % (b"night " * 30_000)
    metadata = Metadata(xmp=xmp_packet(b'xmp:Rating="5"', long + KEYWORDS))
    write_image(tmp_path / "a.jpg", torch.zeros(3, 8, 8), metadata=metadata)
    with Image.open(tmp_path / "a.jpg") as result:
        assert KEYWORDS in result.info["xmp"]
    assert long in read_image(tmp_path / "a.jpg", return_metadata=True)[1].xmp


def resource(kind, body):
    return b"8BIM" + struct.pack(">HHI", kind, 0, len(body)) + body + bytes(len(body) % 2)


def hiding_thumbnail(where, picture):
    """EXIF, XMP and further segments for a JPEG, which also name a camera or a keyword."""
    make, size = (271, 2, 4, b"Noc\0"), struct.pack("<I", len(picture))
    if where in ("linked", "uncompressed", "unlinked"):
        start, length = (0x111, 0x117) if where == "uncompressed" else (0x201, 0x202)
        second = exif_block((start, 4, 1, b"\x38"), (length, 4, 1, size))[8:]
        link = struct.pack("<I", 26 * (where != "unlinked"))
        return jpeg_segment(0xE1, b"Exif\0\0" + exif_block(make)[:-4] + link + second + picture)
    if where == "maker note":
        details = exif_block((37500, 7, len(picture) + 3, b"\x2c"))[8:]
        exif = exif_block((34665, 4, 1, b"\x1a"), following=details + b"Noc" + picture)
        return jpeg_segment(0xE1, b"Exif\0\0" + exif)
    if where == "photoshop":
        resources = resource(0x40C, bytes(28) + picture) + resource(0x404, IPTC + b"Noc")
        return jpeg_segment(0xED, b"Photoshop 3.0\0" + resources)
    thumbnails = b"<xmp:Thumbnails>%s</xmp:Thumbnails>" % b64encode(picture)
    packet = xmp_packet(b'tiff:Make="Noc"', thumbnails)
    return jpeg_segment(0xE1, b"http://ns.adobe.com/xap/1.0/\0" + packet)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize(
    "where", ["linked", "unlinked", "uncompressed", "maker note", "photoshop", "xmp"]
)
def test_a_crop_holds_no_thumbnail_of_the_whole(tmp_path, where, suffix):
    Image.fromarray(noise(24, 32, 3)).save(file := io.BytesIO(), "JPEG")
    picture = noise(24, 32, 3).tobytes() if where == "uncompressed" else file.getvalue()
    source = with_block(tmp_path, ".jpg", hiding_thumbnail(where, picture))
    image, metadata = read_image(source, return_metadata=True)
    write_image(tmp_path / f"crop{suffix}", image[:, :8, :8], metadata=metadata)

    def holds(path, part):
        data = path.read_bytes().replace(b"\n", b"")
        return any(x.replace(b"\n", b"") in data for x in (part, part.hex().encode()))

    pixels = b64encode(picture)[-80:-20] if where == "xmp" else picture[-60:-20]
    assert (holds(source, pixels), holds(tmp_path / f"crop{suffix}", pixels)) == (True, False)
    assert holds(tmp_path / f"crop{suffix}", b"Noc")


@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp"])
def test_without_its_metadata_a_picture_is_shown_over_black(tmp_path, suffix):
    alpha = np.tile(np.uint8([0, 1, 128, 255]), (40, 14))
    source = save(tmp_path / f"a{suffix}", np.dstack([scene(), alpha]))
    with Image.open(source) as image:
        shown = Image.alpha_composite(Image.new("RGBA", image.size, "black"), image)
    np.testing.assert_array_equal(read(source), np.array(shown)[..., :3])


MAKE = exif_block((271, 2, 4, b"Noc\0"))


@pytest.mark.parametrize(
    "segments",
    [
        jpeg_segment(0xE1, b"Exif\0\xff" + MAKE),
        jpeg_segment(0xE1, b"Exif\0\0" + MAKE[:-4]),
        jpeg_segment(0xE1, b"Exif\0\0" + MAKE[:8] + struct.pack("<H", 900) + MAKE[10:]),
        jpeg_segment(0xE1, b"Exif\0\0" + MAKE[:12]) + jpeg_segment(0xE1, b"Exif\0\0" + MAKE[12:]),
        jpeg_segment(0xE2, b"ICC_PROFILE\0") + jpeg_segment(0xE1, b"Exif\0\0" + MAKE),
    ],
    ids=["misspelt prefix", "no link", "count too high", "two segments", "beside a broken one"],
)
def test_sloppy_exif_is_kept(tmp_path, segments):
    with Image.open(copy(with_block(tmp_path, ".jpg", segments), tmp_path / "b.jpg")) as result:
        assert result.getexif()[ExifTags.Base.Make] == "Noc"
