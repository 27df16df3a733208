"""`lowlight burst`. What it shares with `fuse` is tested in test_shoots.py."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import ExifTags, Image
from PIL.ExifTags import Base
from skimage import data

import lowlight_torch as ll
from lowlight_torch.cli.brackets import likeness
from tests.cli.folders import contents, listing, tensor
from tests.io.samples import channels_last, largest_difference, load, save


def frames(count=4, photo=data.coffee):
    """Dark, noisy and shaken."""
    dark, rng = photo()[::3, ::3] / 16 + 4, np.random.default_rng(0)
    crops = [dark[n : n + 72, 2 * n : 2 * n + 96] for n in range(count)]
    return [(x + rng.normal(0, 1, x.shape)).round().clip(0, 255).astype(np.uint8) for x in crops]


def shoot(first, pictures, second=None, shutter=0.1):
    exif = Image.Exif()
    if second is not None:
        time = f"2024:01:02 23:00:{second:02}"
        exif[ExifTags.IFD.Exif] = {Base.DateTimeOriginal: time, Base.ExposureTime: shutter}
    names = [Path(f"card/{first + index}.png") for index in range(len(pictures))]
    return [save(name, x, exif=exif.tobytes()) for name, x in zip(names, pictures, strict=True)]


@pytest.mark.parametrize(
    ("options", "merge", "brighten"),
    [
        ("", ll.BurstMerge(), ll.AutoEnhance()),
        ("--reference card/2.png --method bimef --set mu=1", ll.BurstMerge(1), ll.BIMEF(mu=1)),
    ],
)
def test_it_is_the_night_mode_in_floats(lowlight, options, merge, brighten):
    status, out, errors = lowlight(f"burst -o a.png {options}", *shoot(1, frames()))
    assert (status, errors) == (0, [])
    assert out.startswith("Merged 4 frames with ")
    burst = torch.stack([tensor(frame) for frame in frames()])
    in_floats, rounded_between = brighten(merge(burst / 255)) * 255, brighten(merge(burst))
    assert largest_difference(load("a.png"), channels_last(in_floats)) < 0.51
    assert largest_difference(load("a.png"), channels_last(rounded_between)) > 1


def test_a_folder_is_one_burst_if_the_result_is_one_file(lowlight):
    names = shoot(8, frames())
    Path("card/notes.txt").write_text("no picture")
    assert lowlight("burst card -o a.png --reference 0").status == 0
    assert lowlight("burst -o b.png --reference 0", *names).status == 0
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()


def test_a_shoot_is_divided_at_pauses_and_at_changes_of_exposure(lowlight):
    bursts = [
        shoot(1, frames(3), second=0),
        shoot(4, frames(2), second=1, shutter=0.2),
        shoot(7, frames(2, data.chelsea), second=30),
    ]
    shoot(6, frames(1), second=2, shutter=0.4)
    status, out, errors = lowlight("burst card -o out")
    assert (status, errors, listing("out")) == (0, [], ["1.png", "4.png", "7.png"])
    assert "6.png: left over, as its exposure differs" in out
    assert "Merged 3 bursts with auto_enhance" in out
    for names in bursts:
        assert lowlight(f"burst -o alone/{names[0].name}", *names).status == 0
    assert contents("out") == contents("alone")
    status, _, (error,) = lowlight("burst card -o a.png")
    assert (status, "there are 3 bursts; name a folder" in error) == (2, True)


def test_a_frame_of_another_scene_is_named_and_leaves_no_ghost(lowlight):
    names = shoot(1, frames(2) + frames(1, data.astronaut))
    status, _, (note,) = lowlight("burst -o a.png --reference 0 --strength 0", *names)
    assert status == 0
    assert f"{names[2]}: note: it resembles no other frame" in note
    clean = data.coffee()[::3, ::3][:72, :96] / 16 + 4
    assert np.std(load("a.png") - clean) < np.std(frames()[0] - clean)


def test_an_earlier_result_among_the_frames_is_not_merged(lowlight):
    names = shoot(1, frames())
    assert lowlight("burst card -o card/night.png").status == 0
    first = contents("card")
    assert "already there" in lowlight("burst card -o card/night.png").out
    for inputs in (["card"], [*names, "card/night.png"]):
        status, _, (note,) = lowlight("burst -o card/night.png --overwrite", *inputs)
        assert (status, "night.png: note: passed over" in note) == (0, True)
        assert contents("card") == first


def test_each_frame_is_compared_with_only_a_few_others(lowlight, monkeypatch):
    compare, calls = likeness._likeness, []
    monkeypatch.setattr(likeness, "_likeness", lambda *pair: calls.append(1) or compare(*pair))
    assert lowlight("burst -o a.png", *shoot(1, frames(4) * 6))[::2] == (0, [])
    assert 24 <= len(calls) <= 6 * 24


@pytest.mark.parametrize("words", ["burst card -o a.png", "fuse card -o a.png"])
def test_too_large_a_group_is_refused_before_any_photo_is_read(lowlight, words):
    Path("card").mkdir()
    for index in range(257):
        Path(f"card/{index}.png").touch()
    status, _, (error,) = lowlight(words)
    assert (status, "at most 256" in error) == (2, True)


def test_transparency_is_that_of_the_reference(lowlight):
    alphas = [np.full((72, 96), 255 - n, np.uint8) for n in range(3)]
    names = shoot(1, [np.dstack(pair) for pair in zip(frames(3), alphas, strict=True)])
    assert lowlight("burst -o a.png --reference 2", *names).status == 0
    np.testing.assert_array_equal(load("a.png")[..., 3], alphas[2])
