"""What cannot be read or written faithfully is refused with its cause, and nothing is lost."""

import errno
import os
import pickle
import stat
import struct
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from lowlight_torch.io import ImageFileError, Metadata, read_image, write_image
from tests.io.samples import AVIF, FAX, SUFFIXES, load, needs, noise, png_header, save, scene

BLACK = torch.zeros(3, 4, 4, dtype=torch.uint8)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.9])
def test_truncated_files(tmp_path, suffix, kept):
    path = save(tmp_path / f"cut{suffix}", noise(64, 64, 3))
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(ImageFileError, match=rf"cut\{suffix}: damaged") as caught:
        read_image(path)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)  # as in a DataLoader


def test_png_with_a_flipped_bit(tmp_path):
    data = bytearray(save(tmp_path / "a.png", noise(64, 64, 3)).read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(ImageFileError, match="damaged"):
        read_image(tmp_path / "a.png")


def test_tiff_with_a_missing_strip(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", scene(), rowsperstrip=20, compression="zlib")
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        counts = tiff.pages.first.tags["StripByteCounts"]
        counts.overwrite((counts.value[0], 0))
    with pytest.raises(ImageFileError, match="missing"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("layout", [0, 59])
def test_tiff_with_an_unknown_layout_of_channels(tmp_path, layout):
    tifffile.imwrite(tmp_path / "a.tif", scene())
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        tiff.pages.first.tags["PlanarConfiguration"].overwrite(layout)
    with pytest.raises(ImageFileError, match="neither interleaved nor in planes"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize(
    "suffix", [".png", ".tif", ".webp", pytest.param(".avif", marks=needs(**AVIF)), ".heic"]
)
def test_further_frames(tmp_path, suffix):
    more = [Image.fromarray(scene(seed=seed)) for seed in (1, 2)]
    path = save(tmp_path / f"a{suffix}", scene(), save_all=True, append_images=more)
    with pytest.raises(ImageFileError, match=r"it has 3 (frames|pages|images)"):
        read_image(path)


@pytest.mark.parametrize(
    ("pixels", "options", "cause"),
    [
        (np.float32([[0, 4.5]]), {}, r"0 to 4.5, outside \[0, 1\]"),
        (np.float32([[-0.6, 1]]), {}, r"outside \[0, 1\]"),
        (np.float32([[0, np.nan]]), {}, "nan"),
        (np.float32([[[4, 4, 4, 1]]]), {"photometric": "rgb", "extrasamples": [1]}, "4 to 4"),
        (np.float32([[[40, 0, 0, 1]]]), {"photometric": "separated"}, "inks are outside"),
        (np.int16([[0, 1]]), {}, "int16"),
        (np.uint32([[0, 1]]), {}, "uint32"),
        (scene(), {"photometric": "cielab"}, "CIELAB"),
        (noise(6, 6, 5), {"photometric": "minisblack", "planarconfig": "contig"}, "5 channels"),
        (scene(), {"extratags": [(50706, "B", 4, b"\1\4\0\0")]}, "camera raw"),
    ],
)
def test_tiffs_that_are_no_plain_picture(tmp_path, pixels, options, cause):
    tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
    with pytest.raises(ImageFileError, match=cause):
        read_image(tmp_path / "a.tif")


def test_raw_file_is_not_mistaken_for_its_preview(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.nef") as writer:
        writer.write(scene(), subfiletype=1, subifds=1)
        writer.write(noise(80, 112, dtype=np.uint16))
    with pytest.raises(ImageFileError, match="camera raw"):
        read_image(tmp_path / "a.nef")


@needs(**AVIF)
def test_hdr_other_formats_and_text(tmp_path):
    (tmp_path / "hdr").write_bytes(imagecodecs.avif_encode(scene(), 90, primaries=9, transfer=16))
    (tmp_path / "text").write_text("BMW photos from the night of the launch")
    save(tmp_path / "gif", scene(), format="GIF")
    for name, cause in {"hdr": "HDR .the PQ", "text": "none of JPEG", "gif": "GIF files"}.items():
        with pytest.raises(ImageFileError, match=cause):
            read_image(tmp_path / name)


def test_heic_without_its_extra(tmp_path, monkeypatch):
    path = save(tmp_path / "a.heic", scene())
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(ImageFileError, match="pip install pillow-heif"):
        read_image(path)
    with pytest.raises(ImageFileError, match="pip install pillow-heif"):
        write_image(tmp_path / "b.heic", BLACK)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [*((s, {}) for s in SUFFIXES), (".webp", {"lossless": False}), (".webp", {"xmp": b"x"})],
)
def test_our_pixel_limit_is_the_only_one(tmp_path, monkeypatch, suffix, options):
    path = save(tmp_path / f"a{suffix}", scene(40, 56), **options)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(path, max_pixels=40 * 56).shape == (3, 40, 56)
    with pytest.raises(ImageFileError, match=r"56x40 .* above the limit"):
        read_image(path, max_pixels=40 * 56 - 1)


def test_default_limit_needs_only_the_header(tmp_path):
    (tmp_path / "a.png").write_bytes(png_header(20_000, 12_550))
    with pytest.raises(ImageFileError, match="251 megapixels, above the limit of 250"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize(
    ("name", "image", "options", "error", "cause"),
    [
        ("a.gif", BLACK, {}, ValueError, r"\.jpg, \.png"),
        ("a.png", BLACK.numpy(), {}, TypeError, "tensor"),
        ("a.png", BLACK[None], {}, ValueError, "batch"),
        ("a.png", BLACK.permute(1, 2, 0), {}, ValueError, "channels first"),
        ("a.png", BLACK.long(), {}, TypeError, "int64"),
        ("a.png", BLACK + 200.0, {}, ValueError, "255"),
        ("a.png", BLACK * torch.nan, {}, ValueError, "nan"),
        ("a.jpg", BLACK, {"quality": 0}, ValueError, "quality"),
        ("a.png", BLACK, {"metadata": Metadata(alpha=noise(5, 4))}, ValueError, "alpha"),
        ("a.jpg", BLACK, {"metadata": Metadata(alpha=noise(4, 4))}, ImageFileError, "transparency"),
        ("a.webp", torch.zeros(3, 1, 20_000), {}, ImageFileError, "WEBP"),
        ("a.jpg", torch.zeros(3, 1, 70_000), {}, ImageFileError, "65500"),
        ("no/a.png", BLACK, {}, FileNotFoundError, r"no.+a\.png"),
    ],
)
def test_bad_writes_leave_nothing(tmp_path, name, image, options, error, cause):
    with pytest.raises(error, match=cause):
        write_image(tmp_path / name, image, **options)
    assert not list(tmp_path.iterdir())


def test_overwriting_is_asked_for_and_keeps_permissions(tmp_path):
    path = save(tmp_path / ("n" * 251 + ".png"), scene())
    path.chmod(0o600)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_image(path, BLACK)
    np.testing.assert_array_equal(load(path), scene())
    write_image(path, BLACK, overwrite=True)
    assert not load(path).any()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_full_disk_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    path = save(tmp_path / "a.png", scene())
    os.utime(path, (0, 0))
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    write_image(tmp_path / "new.png", BLACK, overwrite=True)  # this waits for no disk
    (tmp_path / "new.png").unlink()
    with pytest.raises(OSError, match=r"No space.*a\.png"):
        write_image(path, BLACK, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(load(path), scene())


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path, monkeypatch, hard_links):
    if not hard_links:
        monkeypatch.setattr(os, "link", failing(errno.EPERM))
    write_image(tmp_path / "a.png", BLACK)
    link, theirs = os.link, tmp_path / "b.png"
    monkeypatch.setattr(os, "link", lambda *names: theirs.write_text("theirs") and link(*names))
    with pytest.raises(FileExistsError):
        write_image(tmp_path / "b.png", BLACK)
    assert (tmp_path / "b.png").read_text() == "theirs"
    assert sorted(os.listdir(tmp_path)) == ["a.png", "b.png"]


@pytest.mark.parametrize("blank_rows", [0, 1, 60, 100])
@pytest.mark.parametrize(
    ("compression", "tags"),
    [
        ("group4", {}),
        ("group3", {}),
        ("group3", {292: 1}),
        ("group3", {292: 4}),
        ("tiff_ccitt", {}),
    ],
)
@needs(**FAX)
def test_a_fax_may_end_in_blank_paper_but_not_early(tmp_path, compression, tags, blank_rows):
    path, page = tmp_path / "a.tif", np.cumsum(noise(100, 400) < 8, 1) % 2 == 1
    page[100 - blank_rows :] = False
    Image.fromarray(page).save(path, compression=compression, tiffinfo=tags)
    np.testing.assert_array_equal(read_image(path)[0] > 0, page)
    cut_strip(path)
    with pytest.raises(ImageFileError, match="damaged"):
        read_image(path)


def cut_strip(path):
    with tifffile.TiffFile(path, mode="r+") as tiff:
        counts = tiff.pages.first.tags["StripByteCounts"]
        counts.overwrite(counts.value[0] // 2)


def test_jpeg_data_that_ends_early_is_not_painted_grey(tmp_path):
    data = save(tmp_path / "a.jpg", noise(64, 64, 3)).read_bytes()
    (tmp_path / "a.jpg").write_bytes(data[: len(data) // 2] + b"\xff\xd9")
    cut_strip(save(tmp_path / "a.tif", noise(64, 64, 3), compression="jpeg"))
    for name in ("a.jpg", "a.tif"):
        with pytest.raises(ImageFileError, match="damaged"):
            read_image(tmp_path / name)


@pytest.mark.parametrize("options", [{}, {"subsampling": 2}, {"restart_marker_blocks": 2}], ids=str)
def test_no_cut_before_the_last_blocks_of_a_jpeg_goes_unseen(tmp_path, options):
    path = save(tmp_path / "a.jpg", noise(33, 49, 3), quality=30, **options)
    data = path.read_bytes()
    for end in range(data.index(b"\xff\xda") + 14, len(data) - 100):
        path.write_bytes(data[:end] + b"\xff\xd9")
        with pytest.raises(ImageFileError, match="damaged"):
            read_image(path)


@pytest.mark.parametrize("end", [b"", b"\xff\xd9"])
def test_a_whole_jpeg_may_end_in_grey_and_may_lack_its_marker(tmp_path, end):
    path = save(tmp_path / "a.jpg", np.full((40, 40, 3), 128, np.uint8))
    path.write_bytes(path.read_bytes()[:-2] + end)
    assert (read_image(path) == 128).all()


@pytest.mark.parametrize("kind", ["progressive", "12 bits", "lossless"])
@pytest.mark.parametrize("kept", [0.05, 0.1, 0.3])
def test_nor_is_that_of_other_kinds_of_jpeg(tmp_path, kind, kept):
    path, pixels = tmp_path / "a.jpg", noise(64, 64, 3)
    if kind == "progressive":
        save(path, pixels, progressive=True)
    elif kind == "lossless":
        path.write_bytes(imagecodecs.jpeg8_encode(pixels, lossless=True))
    else:
        path.write_bytes(imagecodecs.jpeg8_encode(pixels.astype(np.uint16) * 16, bitspersample=12))
    assert read_image(path).shape == (3, 64, 64)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)] + b"\xff\xd9")
    with pytest.raises(ImageFileError, match="stops early"):
        read_image(path)


def test_a_closed_progressive_jpeg_that_lacks_only_its_lowest_bit_is_read(tmp_path):
    path = save(tmp_path / "a.jpg", scene(64, 64), progressive=True, quality=95)
    whole = read_image(path).float()
    path.write_bytes(path.read_bytes()[:-40] + b"\xff\xd9")
    assert 0 < (read_image(path) - whole).abs().mean() < 1


@pytest.mark.parametrize("tag", [258, 259, 262])
def test_a_tiff_tag_of_the_wrong_type_is_not_quoted(tmp_path, tag):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, scene()[..., 0])
    with tifffile.TiffFile(path) as tiff:
        offset = tiff.pages.first.tags[tag].offset
    data = bytearray(path.read_bytes())
    struct.pack_into("<HI4s", data, offset + 2, 2, 3, b"\x1b\x02")
    path.write_bytes(data)
    with pytest.raises(ImageFileError, match="damaged") as caught:
        read_image(path)
    assert caught.value.strerror.isprintable()


@pytest.mark.parametrize("layout", ["below", "after", "elsewhere", "named"])
def test_raw_layouts_with_an_unmarked_preview(tmp_path, layout):
    path, sensor = (
        tmp_path / ("a.KDC" if layout == "named" else "a.tif"),
        noise(80, 112, dtype="u2"),
    )
    with tifffile.TiffWriter(path) as writer:
        marks = {"subfiletype": int(layout == "elsewhere"), "subifds": int(layout == "below")}
        writer.write(scene(), extratags=[(271, "s", 0, "Nocturne")], **marks)
        if layout in ("below", "after"):
            writer.write(sensor, photometric="cfa" if layout == "after" else None)
    with pytest.raises(ImageFileError, match="camera raw"):
        read_image(path)


def test_valid_files_that_cannot_be_read_are_not_called_damaged(tmp_path):
    jpeg = save(tmp_path / "a.jpg", scene()).read_bytes()
    bmp = save(tmp_path / "a.bmp", scene()).read_bytes()
    with tifffile.TiffFile(save(tmp_path / "a.tif", scene()), mode="r+") as tiff:
        tiff.pages.first.tags["Compression"].overwrite(32809)
    for cause, data in {
        "hierarchical": jpeg.replace(b"\xff\xc0", b"\xff\xc5", 1),
        "BMP compression": bmp[:30] + b"\4" + bmp[31:],
        "THUNDERSCAN": (tmp_path / "a.tif").read_bytes(),
        "CgBI": b"\x89PNG\r\n\x1a\n\0\0\0\4CgBI" + bytes(40),
    }.items():
        (tmp_path / "b").write_bytes(data)
        with pytest.raises(ImageFileError, match="not supported") as caught:
            read_image(tmp_path / "b")
        assert cause in caught.value.strerror
        assert "damaged" not in caught.value.strerror


def test_messages_hold_no_stray_bytes(tmp_path):
    path = tmp_path / "\x1b[2J\x9b\u202e.png"
    path.write_bytes(png_header(32, 32))
    with pytest.raises(
        ImageFileError, match=r"\\x1b\[2J\\x9b\\u202e\.png: .*IDAT chunk is missing"
    ):
        read_image(path)
