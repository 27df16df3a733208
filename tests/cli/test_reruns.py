"""Status 0 means that each result is its input's, under these settings, and nothing is lost."""

import io
import os
import shutil
import stat
import struct
import sys
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image

from tests.cli.folders import contents, enhanced, listing, photos
from tests.io.blocks import box, heif_with, jpeg_segment, xmp_packet
from tests.io.samples import SUFFIXES, largest_difference, load, png_chunk, save, scene


def taken_at(hour):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.DateTimeOriginal: f"2024:01:02 {hour}:00:00"}
    return exif.tobytes()


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".ppm"])
def test_a_result_is_skipped_only_under_its_own_settings(lowlight, suffix):
    photos(f"in/a{suffix}")
    assert lowlight("enhance in -o out --method oagc").status == 0
    first = contents("out")
    shutil.copytree("in", "moved"), shutil.copytree("out", "copy")
    for words in ("in -o out --strength 1.0 --batch-size 3", "moved -o copy"):
        assert "0 images" in lowlight(f"enhance {words} --method oagc").out
    for words in ("--method bimef", "--method bimef --strength 0.5", "--method oagc --quality 70"):
        before = contents("out")
        assert "Enhanced 1 image" in lowlight(f"enhance in -o out {words}").out
        assert contents("out") != before
    lowlight("enhance in -o out --method oagc")
    assert contents("out") == first
    assert np.abs(load(f"out/a{suffix}") - enhanced(scene(), "oagc").astype(float)).mean() < 4
    assert suffix in (".avif", ".heic") or cv2.imread(f"out/a{suffix}").shape == (40, 56, 3)


def test_the_record_leaves_the_frame_of_a_file_as_strict_readers_want_it(lowlight):
    photos("in/a.jpg", "in/a.png", "in/a.bmp", "in/a.webp")
    lowlight("enhance in -o out")
    jpeg, png, bmp, webp = (contents("out")[f"a.{x}"] for x in ("jpg", "png", "bmp", "webp"))
    assert (jpeg[6:10], jpeg[-2:], png[-8:-4]) == (b"JFIF", b"\xff\xd9", b"IEND")
    assert struct.unpack("<II", bmp[2:6] + webp[4:8]) == (len(bmp), len(webp) - 8)


@pytest.mark.parametrize("flags", ["", "--strip-metadata"])
@pytest.mark.parametrize("card", ["elsewhere", "at the same path", "in the same folder"])
def test_another_cards_photo_does_not_take_a_results_name(lowlight, card, flags):
    save(Path("card/IMG_1.jpg"), scene(), exif=taken_at(20))
    lowlight(f"enhance card -o out {flags}")
    first, folder = contents("out"), "other" if card == "elsewhere" else "card"
    if card == "at the same path":
        os.rename("card", "ejected")
    hour = 21 if card == "in the same folder" else 20
    save(Path(folder, "IMG_1.jpg"), scene(seed=1), exif=taken_at(hour))
    status, _, (error,) = lowlight(f"enhance {folder} -o out {flags}")
    assert (status, "the result of another input" in error, contents("out")) == (1, True, first)
    assert lowlight(f"enhance {folder} -o out --overwrite").status == 0
    assert contents("out") != first


def test_the_result_of_an_edited_photo_is_redone(lowlight):
    for seed in range(2):
        save(Path("in/a.png"), scene(seed=seed), exif=taken_at(20))
        assert lowlight("enhance in -o out").status == 0
        assert largest_difference(load("out/a.png"), enhanced(scene(seed=seed))) <= 1


def test_an_edited_result_is_kept(lowlight):
    photos("in/a.jpg")
    lowlight("enhance in -o out")
    data = Path("out/a.jpg").read_bytes()
    Path("out/a.jpg").write_bytes(tagged := data[:2] + jpeg_segment(0xFE, b"mine") + data[2:])
    assert "1 already there" in lowlight("enhance in -o out").out
    assert "edited since" in lowlight("enhance in -o out --method oagc").errors[0]
    assert contents("out") == {"a.jpg": tagged}


def test_what_else_may_hold_a_name(lowlight):
    photos(*(f"in/{name}.png" for name in ("cut", "empty", "folder", "old", "text")))
    lowlight("enhance in/cut.png -o out")
    Path("out/cut.png").write_bytes(Path("out/cut.png").read_bytes()[:-200])
    Path("out/empty.png").touch(), Path("out/folder.png").mkdir(), photos("out/old.png")
    Path("out/text.png").write_text("mine")
    before = contents("out")
    status, out, errors = lowlight("enhance in -o out")
    assert (status, len(errors)) == (1, 3)
    assert "Enhanced 1 image " in out
    assert "1 there with no record" in out
    assert [name for name, data in contents("out").items() if data != before[name]] == ["empty.png"]


def test_one_commands_result_does_not_give_way_to_anothers(lowlight):
    save(Path("card/1.png"), scene()), save(Path("card/2.png"), scene() * 2)
    lowlight("enhance card -o out")
    before = contents("out")
    assert "a result of 'lowlight enhance'" in lowlight("fuse card -o out --group 2").errors[0]
    assert contents("out") == before


def test_a_run_in_place_can_be_repeated(lowlight):
    photos("in/a.png", "in/b.png")
    lowlight("enhance in/a.png -o in --overwrite --method bimef")
    for _ in range(2):
        assert lowlight("enhance in -o in --overwrite --method bimef").status == 0
    status, _, errors = lowlight("enhance in -o in --overwrite --method oagc")
    assert (status, ["its original is gone" in line for line in errors]) == (1, [True, True])
    for seed, name in enumerate(listing("in")):
        assert largest_difference(load(f"in/{name}"), enhanced(scene(seed=seed), "bimef")) <= 1


def test_results_are_inputs_only_where_that_is_surely_meant(lowlight):
    save(Path("in/a.png"), scene()), save(Path("in/b.png"), scene() * 2)
    lowlight("enhance in/a.png -o in/bright.png"), lowlight("fuse in/a.png in/b.png -o in/f.png")
    assert "2 passed over (earlier results)" in lowlight("enhance in -o out").out
    assert listing("out") == ["a.png", "b.png"]
    assert "only earlier results" in lowlight("enhance out -o again").errors[0]
    assert lowlight("enhance out/a.png -o again").status == 0
    assert lowlight("fuse out -o fused/a.png").status == lowlight("enhance fused -o x").status == 0


def inserted(suffix, block, at=None):
    data = save(Path(f"a{suffix}"), scene()).read_bytes()
    return data + block if at is None else data[:at] + block + data[at:]


def saved(image, format, **options):
    image.save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def two_pictures(kind):
    data = saved(
        Image.fromarray(scene()), "MPO", save_all=True, append_images=[Image.new("L", (9, 9))]
    )
    at = data.index(struct.pack("<I", 0x030000), data.index(b"MPF\0") + 50) + 16
    return data[:at] + struct.pack("<I", kind) + data[at + 4 :]


def with_layers():
    tifffile.imwrite(file := io.BytesIO(), scene(), extratags=[(37724, "B", 6, b"layers")])
    return file.getvalue()


DEPTH = b"http://ns.adobe.com/xap/1.0/\0" + xmp_packet(b'GDepth:Data="AAAA"')
DEPTH_URN = bytes(4) + b"urn:mpeg:hevc:2015:auxid:2\0"
MORE_THAN_A_PICTURE = {
    "motion clip.jpg": lambda: inserted(".jpg", box(b"ftyp", b"mp42")),
    "motion clip.heic": lambda: inserted(".heic", box(b"mpvd", b"clip")),
    "depth map.heic": lambda: heif_with(inserted(".heic", b""), (b"auxC", DEPTH_URN)),
    "appended.png": lambda: inserted(".png", b"archive"),
    "gain map.jpg": lambda: two_pictures(0),
    "stereo.jpg": lambda: two_pictures(0x020002),
    "depth map.jpg": lambda: inserted(".jpg", jpeg_segment(0xE1, DEPTH), 2),
    "thermal data.jpg": lambda: inserted(".jpg", jpeg_segment(0xE1, b"FLIR\0data"), 2),
    "layers.png": lambda: inserted(".png", png_chunk(b"mkBT", b"layers"), 33),
    "layers.tif": with_layers,
    "inks.jpg": lambda: saved(Image.fromarray(scene()).convert("CMYK"), "JPEG"),
    "12 bits.jpg": lambda: imagecodecs.jpeg8_encode(scene().astype("u2"), bitspersample=12),
}
ONLY_A_PICTURE = {
    "preview.jpg": lambda: two_pictures(0x010001),
    "padded.jpg": lambda: inserted(".jpg", bytes(99) + b"\xff" * 9),
    **{f"plain{suffix}": lambda suffix=suffix: inserted(suffix, b"") for suffix in SUFFIXES},
}


@pytest.mark.parametrize("name", MORE_THAN_A_PICTURE | ONLY_A_PICTURE)
def test_an_original_gives_way_only_to_a_result_that_has_all_of_it(lowlight, name):
    Path(name).write_bytes(data := (MORE_THAN_A_PICTURE | ONLY_A_PICTURE)[name]())
    status, _, errors = lowlight("enhance --overwrite -o .", name)
    is_kept = name in MORE_THAN_A_PICTURE
    assert (status, Path(name).read_bytes() == data) == (is_kept, is_kept)
    assert any("not replaced, as the result lacks" in line for line in errors) == is_kept
    assert lowlight("enhance -o out", name).status == 0


def test_only_what_cannot_be_made_again_waits_for_the_disk(lowlight, monkeypatch):
    photos("in/a.png", "in/b.png")
    monkeypatch.setattr(os, "fsync", (waits := []).append)
    lowlight("enhance in -o out"), lowlight("enhance in -o out --overwrite")
    assert waits == []
    lowlight("enhance in -o in --overwrite")
    assert len(waits) == 2


@pytest.fixture
def modes():
    """The permissions of these files, under the usual umask."""
    if sys.platform == "win32":
        pytest.skip("needs permissions")
    before = os.umask(0o022)
    yield lambda *names: [stat.S_IMODE(os.stat(name).st_mode) for name in names]
    os.umask(before)


@pytest.mark.parametrize(("mode", "expected"), [(0o600, 0o600), (0o640, 0o640), (0o777, 0o644)])
def test_a_result_is_no_more_readable_than_any_of_its_inputs(lowlight, modes, mode, expected):
    save(Path("a.png"), scene()), save(Path("b.png"), scene() * 2).chmod(mode), photos("old.png")
    for words in ("enhance b.png", "fuse a.png b.png", "burst a.png b.png", "demo b.png"):
        lowlight(f"{words} -o {words[0]}/new.png")
    lowlight("enhance b.png -o old.png --overwrite")
    assert modes(*(f"{x}/new.png" for x in "efbd"), "old.png") == [expected] * 5


def test_what_one_group_may_read_is_not_opened_to_another(lowlight, modes):
    if os.geteuid():
        pytest.skip("needs to give files to another group")
    for group, path in enumerate(photos("a.png", "b.png"), 1234):
        path.chmod(0o640), os.chown(path, -1, group)
    lowlight("enhance a.png -o one.png"), lowlight("fuse a.png b.png -o both.png --no-align")
    assert (modes("one.png", "both.png"), os.stat("one.png").st_gid) == ([0o640, 0o600], 1234)
