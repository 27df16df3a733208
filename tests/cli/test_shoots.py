"""`lowlight fuse` on folders of brackets."""

import errno
import os
import sys
from datetime import datetime, timedelta
from pathlib import Path

import pytest
from PIL import ExifTags, Image
from PIL.ExifTags import Base

from lowlight_torch.cli.batch import capture
from lowlight_torch.cli.brackets import combiner
from tests.brackets.scenes import bracket_of
from tests.cli.folders import COMMAND, contents, listing
from tests.cli.test_processes import torchrun
from tests.io.samples import WITH_METADATA, channels_last, save

STOPS = (0, -2, 2)
SCENES = [
    (bracket_of(name, STOPS, step=4)[..., :72, :96] * 255).round().byte()
    for name in ("coffee", "chelsea", "astronaut")
]


def shoot(path, second, stop=0, scene=0, *, shutter=0.01, model="One", states=("shutter",)):
    """Save an exposure, taken that long after a second before midnight, if `second` is given."""
    exif, details = Image.Exif(), {}
    if second is not None:
        moment = datetime(2024, 12, 31, 23, 59, 59) + timedelta(seconds=second)
        details[Base.DateTimeOriginal] = f"{moment:%Y:%m:%d %H:%M:%S}"
        details[Base.SubsecTimeOriginal] = f"{moment:%f}"[:2]
    if "shutter" in states:
        details[Base.ExposureTime] = shutter * 2.0**stop
    if "bias" in states:
        details[Base.ExposureBiasValue] = float(stop)
    exif[Base.Model], exif[ExifTags.IFD.Exif] = model, details
    save(Path(path), channels_last(SCENES[scene][STOPS.index(stop)]), exif=exif.tobytes())


def bracket(first, second, scene=0, *, step=0.4, name="card/{}.jpg", **options):
    for index, stop in enumerate(STOPS):
        time = None if second is None else second + index * step
        shoot(name.format(first + index), time, stop, scene, **options)


@pytest.fixture
def card():
    """Two brackets, a snapshot between them, and a sidecar."""
    bracket(8, 0)
    shoot("card/11.jpg", 30, scene=2)
    bracket(12, 60, scene=1)
    Path("card/8.xmp").write_text("notes")


@pytest.fixture
def groups(lowlight):
    """The stems of the files in each group that a dry run lists."""

    def run(*options):
        status, out, _ = lowlight("fuse card -o out --dry-run", *options)
        assert status == 0
        lines = [line.partition(" -> ")[0] for line in out.splitlines() if " -> " in line]
        return [" ".join(Path(name).stem for name in line.split(", ")) for line in lines]

    return run


LISTED = [
    "card/8.jpg, 9.jpg, 10.jpg -> out/8.jpg",
    "card/12.jpg, 13.jpg, 14.jpg -> out/12.jpg",
    "card/11.jpg: left over, as no other photo was taken with it",
]


@pytest.mark.usefixtures("card")
@pytest.mark.parametrize("options", ["", "--deghost --reference 2 --method lab_fusion"])
def test_each_bracket_is_fused_as_it_would_be_alone(lowlight, options):
    status, out, errors = lowlight(f"fuse card -o out {options}")
    *listed, summary = out.replace(os.sep, "/").splitlines()
    assert (status, listed, errors) == (0, LISTED, [])
    assert summary.startswith("Fused 2 brackets with ")
    assert summary.endswith("into out; 1 left over; 1 passed over (not images)")
    for first in (8, 12):
        names = " ".join(f"card/{first + index}.jpg" for index in range(3))
        assert lowlight(f"fuse {names} -o alone/{first}.jpg {options}").status == 0
    assert contents("out") == contents("alone")


@pytest.mark.usefixtures("card")
def test_a_dry_run_only_lists(lowlight):
    before = contents(".")
    status, out, errors = lowlight("fuse card -o out --dry-run")
    summary = "Found 2 brackets; 1 left over; 1 passed over (not images)"
    assert (status, out.replace(os.sep, "/").splitlines(), errors) == (0, [*LISTED, summary], [])
    assert lowlight("fuse card/8.jpg card/9.jpg -o a.png --dry-run").out.endswith("-> a.png\n")
    assert contents(".") == before
    assert not Path("out").exists()


@pytest.mark.parametrize("suffix", WITH_METADATA)
def test_times_are_read_from_every_format_without_decoding(groups, suffix, monkeypatch):
    for first, second in ((1, 0), (4, 20)):
        bracket(first, second, name="card/{}" + suffix, states=())
    monkeypatch.delattr(capture, "read_picture")
    assert groups() == ["1 2 3", "4 5 6"]


def test_a_time_that_follows_the_pixels_is_found(groups):
    bracket(1, 0, name="card/{}.png")
    for path in Path("card").iterdir():
        data = path.read_bytes()
        start, end = data.index(b"eXIf") - 4, data.index(b"IDAT") - 4
        path.write_bytes(data[:start] + data[end:-12] + data[start:end] + data[-12:])
    assert groups() == ["1 2 3"]


def test_time_and_not_name_decides(groups):
    for name, second, stop in zip(
        "adbecf", (0, 1, 50, 51, 2, 52), (0, -2, 0, -2, 2, 2), strict=True
    ):
        shoot(f"card/{name}.jpg", second, stop)
    assert groups() == ["a c d", "b e f"]


def test_brackets_without_a_pause_are_parted_where_an_exposure_repeats(groups):
    for index in range(3):
        bracket(1 + 3 * index, 0.6 * index, step=0.2)
    assert groups() == ["1 2 3", "4 5 6", "7 8 9"]


def test_the_bias_parts_brackets_while_the_light_changes(groups):
    for index in range(2):
        bracket(1 + 3 * index, 1.2 * index, shutter=0.01 * 1.5**index, states=("shutter", "bias"))
    assert groups() == ["1 2 3", "4 5 6"]


def test_a_snapshot_just_before_a_bracket_is_left_out(groups):
    for name, (second, stop) in enumerate([(0, 0), (2.5, -2), (2.7, 0), (2.9, 2)]):
        shoot(f"card/{name}.jpg", second, stop)
    assert groups() == ["1 2 3"]


def test_a_burst_of_one_exposure_is_no_bracket(groups):
    for index in range(4):
        shoot(f"card/{index}.jpg", index / 5)
    assert groups() == []


def test_long_exposures_are_no_pause(groups):
    for name, (second, stop) in enumerate([(0, -2), (4, 0), (20, 2), (200, -2), (204, 0)]):
        shoot(f"card/{name}.jpg", second, stop, shutter=7.5)
    assert groups() == ["0 1 2", "3 4"]


def test_cameras_folders_and_second_formats_are_kept_apart(lowlight, groups):
    bracket(1, 0)
    bracket(1, 0, name="card/{}.png")
    bracket(4, 0.1, model="Two")
    bracket(7, 0.2, name="card/more/{}.jpg")
    assert sorted(groups()) == sorted(groups("--group", 3)) == ["1 2 3", "1 2 3", "4 5 6", "7 8 9"]
    assert lowlight("fuse card -o out").status == 0
    assert listing("out") == ["1.jpg", "1.png", "4.jpg", "more/7.jpg"]


def test_photos_without_times_need_a_group_size(lowlight):
    bracket(8, None)
    bracket(11, None, scene=1)
    shoot("card/14.jpg", None)
    status, out, (error,) = lowlight("fuse card -o out")
    assert (status, out.count("--group N")) == (2, 7)
    assert "found no brackets in card" in error
    status, out, _ = lowlight("fuse card -o out --group 3 --format png")
    assert (status, listing("out")) == (0, ["11.png", "8.png"])
    assert "14.jpg: left over" in out
    assert lowlight("fuse -o files --group 3 --format png", *Path("card").iterdir()).status == 0
    assert contents("files") == contents("out")


def test_each_bracket_gets_the_default_for_its_size(lowlight):
    bracket(1, 0)
    bracket(4, 60)
    os.remove("card/6.jpg")
    assert (
        "2 brackets with edge_aware_fusion and two_exposure_fusion"
        in lowlight("fuse card -o a").out
    )
    status, _, (error,) = lowlight("fuse card -o b --method two_exposure_fusion")
    assert (status, listing("b")) == (1, ["4.jpg"])
    assert "1.jpg: two_exposure_fusion takes two" in error


@pytest.mark.usefixtures("card")
def test_results_are_skipped_unless_overwritten(lowlight):
    Path("card/out").mkdir()
    Path("card/out/8.jpg").write_text("mine")
    assert lowlight("fuse card -o card/out").status == 1
    assert "1 already there" in lowlight("fuse card -o card/out").out
    assert Path("card/out/8.jpg").read_text() == "mine"
    assert "Fused 2 " in lowlight("fuse card -o card/out --overwrite").out
    assert listing("card/out") == ["12.jpg", "8.jpg"]


@pytest.mark.usefixtures("card")
def test_a_bracket_is_fused_again_once_its_damaged_exposure_is_mended(lowlight):
    whole = Path("card/10.jpg").read_bytes()
    Path("card/10.jpg").write_bytes(b"")
    assert lowlight("fuse card -o out").status == 1
    Path("card/10.jpg").write_bytes(whole)
    status, out, _ = lowlight("fuse card -o out")
    assert (status, "Fused 1 bracket " in out, "1 already there" in out) == (0, True, True)
    assert lowlight("fuse card -o fresh").status == 0
    assert contents("out") == contents("fresh")


@pytest.mark.usefixtures("card")
def test_results_among_the_exposures_join_no_bracket(lowlight, groups):
    assert lowlight("fuse card/8.jpg card/9.jpg card/10.jpg -o card/9a.jpg").status == 0
    assert lowlight("enhance card/13.jpg -o card/13a.jpg").status == 0
    assert groups() == ["8 9 10", "12 13 14"]


def test_only_the_names_of_results_can_collide(lowlight):
    bracket(1, 0, name="a/{}.jpg"), bracket(3, 60, name="b/{}.jpg"), bracket(1, 99, name="c/{}.jpg")
    assert lowlight("fuse a b -o out").status == 0
    assert listing("out") == ["1.jpg", "3.jpg"]
    assert "would both become" in lowlight("fuse a c -o other").errors[-1]


def test_pillows_limit_on_pixels_plays_no_part_in_grouping(groups, monkeypatch):
    bracket(1, 0)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 5000)
    assert groups() == ["1 2 3"]


@pytest.mark.usefixtures("card")
@pytest.mark.parametrize("cause", ["damaged", "different scenes", "must match"])
def test_a_bad_bracket_is_named_and_the_rest_are_done(lowlight, cause):
    path = Path("card/9.jpg")
    if cause == "damaged":
        path.write_bytes(path.read_bytes()[:-2000])
    elif cause == "different scenes":
        shoot(path, 0.4, -2, scene=2)
    else:
        with Image.open(path) as image:
            image.resize((50, 40)).save(path, exif=image.info["exif"])
    status, out, (error,) = lowlight("fuse card -o out")
    assert (status, listing("out")) == (1, ["12.jpg"])
    assert cause in error
    assert "9.jpg" in error
    assert out.endswith("1 failed\n")


@pytest.mark.usefixtures("card")
def test_an_unreadable_file_fails_a_dry_run_too(lowlight):
    Path("card/20.jpg").touch()
    status, out, (error,) = lowlight("fuse card -o out --dry-run")
    assert status == 1
    assert error.endswith("20.jpg: the file is empty")
    assert out.endswith("1 failed\n")


@pytest.mark.usefixtures("card")
@pytest.mark.parametrize(
    ("error", "status", "left"),
    [(OSError(errno.ENOSPC, "No space left"), 1, 1), (KeyboardInterrupt(), 130, 2)],
)
def test_a_full_disk_or_an_interrupt_ends_the_run(lowlight, monkeypatch, error, status, left):
    def write(*_, **__):
        raise error

    monkeypatch.setattr(combiner, "save", write)
    outcome = lowlight("fuse card -o out")
    assert outcome.status == status
    assert f"{left} not reached" in outcome.out


@pytest.mark.usefixtures("card")
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("card -o card --overwrite", "name another folder"),
        ("card/8.jpg card/9.jpg --group 2 -o card", "name another folder"),
        ("card -o out.jpg", "name a folder"),
        ("card -o out --group 1", "from 2 to 256"),
        ("card -o out --reference card/8.jpg", "a place in each bracket"),
        ("card -o out --set nothing=1", "no setting"),
        ("card missing -o out", "missing: no such"),
        ("card/8.jpg card/9.jpg -o out.jpg --format png", "disagrees"),
    ],
)
def test_usage_errors_change_nothing(lowlight, words, cause):
    before = contents(".")
    status, out, errors = lowlight(f"fuse {words}")
    assert (status, out, contents(".")) == (2, "", before)
    assert cause in errors[-1]


@pytest.mark.usefixtures("card")
def test_a_terminal_gets_a_progress_bar(lowlight, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "0/2" in "".join(lowlight("fuse card -o out").errors)


@pytest.mark.skipif(sys.platform == "win32", reason="as for the other tests under torchrun")
@pytest.mark.usefixtures("card")
def test_under_torchrun_each_bracket_is_listed_and_fused_once():
    bracket(15, 120, scene=2)
    run = torchrun(*COMMAND[1:], "fuse", "card", "-o", "out", "--overwrite")
    assert run.returncode == 0, run.stderr
    *listed, summary = run.stdout.splitlines()
    assert len(listed) == 4
    assert summary.startswith("Fused 3 brackets")
    assert "1 left over" in summary
    assert listing("out") == ["12.jpg", "15.jpg", "8.jpg"]
