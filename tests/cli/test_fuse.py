"""`lowlight fuse`."""

import statistics
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from PIL import ExifTags, Image, ImageOps

import lowlight_torch as ll
from benchmarks._common import look
from benchmarks.brackets import fused_by_command, halo, lost_ends, shakes, warped, window_in_wall
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from tests.brackets.scenes import bracket_of, expose, light_of
from tests.cli.folders import tensor
from tests.io.samples import camera_exif, channels_last, largest_difference, load, save, scene
from tests.scenes import decibels, read, underexposed

EXPOSURES = [(scene() * gain).clip(0, 255).astype(np.uint8) for gain in (0.5, 3.0, 1.5)]


@pytest.fixture(autouse=True)
def _exposures(_in_a_fresh_folder):
    for name, pixels in zip("abc", EXPOSURES, strict=True):
        save(Path(f"{name}.png"), pixels, exif=camera_exif() if name == "a" else b"")


def fused(name, exposures, **settings):
    method, images = METHODS[name].load()(**settings), [tensor(pixels) for pixels in exposures]
    return channels_last(method(*images) if METHODS[name].takes == "pair" else method(images))


@pytest.mark.parametrize("name", [name for name in METHODS if name not in SINGLE_IMAGE_METHODS])
def test_gives_the_result_of_the_library(lowlight, name):
    assert lowlight("fuse a.png b.png -o new/out.png --method", name).status == 0
    assert largest_difference(load("new/out.png"), fused(name, EXPOSURES[:2])) <= 1
    with Image.open("new/out.png") as result:
        assert result.getexif()[ExifTags.Base.Make] == "Nocturne"


def test_the_default_follows_the_number_of_exposures(lowlight):
    assert "two_exposure_fusion" in lowlight("fuse a.png b.png -o out.png").out
    assert lowlight("fuse a.png b.png c.png -o out.png --set levels=2").status == 0
    expected = fused("edge_aware_fusion", EXPOSURES, levels=2, highlights=0.5)
    mid_tones = (expected > 51) & (expected < 204)  # the default mends only the ends
    assert largest_difference(load("out.png")[mid_tones], expected[mid_tones]) <= 1


def test_mixed_depths_give_the_deeper(lowlight):
    cv2.imwrite("deep.png", EXPOSURES[1][..., ::-1].astype(np.uint16) * 257)
    assert lowlight("fuse a.png deep.png c.png -o out.png --method mertens_fusion").status == 0
    result = cv2.imread("out.png", cv2.IMREAD_UNCHANGED)[..., ::-1]
    assert largest_difference(result / 257, fused("mertens_fusion", EXPOSURES)) <= 1


def test_mismatched_and_damaged_exposures_are_named(lowlight):
    save(Path("small.png"), scene(20, 30))
    Path("empty.png").touch()
    status, _, (error,) = lowlight("fuse a.png small.png -o out.png")
    assert status == 2
    assert "a.png is 56x40 colour and small.png is 30x20" in error
    status, _, errors = lowlight("fuse a.png empty.png -o out.png")
    assert (status, errors) == (1, ["lowlight: empty.png: the file is empty"])
    assert not Path("out.png").exists()


STEADY = bracket_of(stops=(-2, -1, 0))
SHAKEN = warped(STEADY, shakes(STEADY, 0))
FUSE_THREE = "fuse x.png y.png z.png -o out.png --overwrite --method mertens_fusion"


def store(bracket, alphas=(None, None, None)):
    """Write the files of `FUSE_THREE`, and give the bracket as they hold it."""
    levels = (bracket * 255).round().byte()
    for name, image, alpha in zip("xyz", levels, alphas, strict=True):
        planes = image if alpha is None else torch.cat([image, alpha[None]])
        Image.fromarray(planes.permute(1, 2, 0).numpy()).save(f"{name}.png")
    return levels


def margin(columns, opacity=255):
    alpha = torch.full(STEADY.shape[-2:], opacity, dtype=torch.uint8)
    alpha[:, columns] = 0
    return alpha


def test_aligns_unless_told_not_to(lowlight):
    bracket = store(SHAKEN)
    assert lowlight(FUSE_THREE).errors == []
    assert decibels(read("out.png"), ll.MertensFusion()(STEADY)) > 33
    assert lowlight(FUSE_THREE, "--no-align", "--no-deghost").status == 0
    assert torch.equal(read("out.png"), ll.MertensFusion()(bracket))


def test_a_tripod_bracket_is_fused_as_it_is(lowlight):
    bracket = store(STEADY)
    assert lowlight(FUSE_THREE).errors == []
    assert torch.equal(read("out.png"), ll.MertensFusion()(bracket))


@pytest.mark.parametrize("reference", ["2", "-1", "./z.png"])
def test_deghosts_towards_the_reference(lowlight, reference):
    visited = SHAKEN.clone()
    visited[:2, :, 50:110, 100:160] = 0.6
    bracket = ll.Align(2)(store(visited) / 255)
    assert lowlight(FUSE_THREE, "--reference", reference).status == 0
    assert decibels(read("out.png"), ll.MertensFusion()(ll.Deghost(2)(bracket))) > 45
    assert decibels(read("out.png"), ll.MertensFusion()(bracket)) < 30
    assert lowlight(FUSE_THREE, "--no-deghost", "--reference", reference).status == 0
    assert decibels(read("out.png"), ll.MertensFusion()(bracket)) > 45


@pytest.mark.parametrize("name", ["Cave", "Mertens_house", "Venice"])
def test_deghosting_leaves_a_real_still_scene_as_it_was(data, name):
    paths = sorted((data / "stacks" / name).iterdir())
    assert torch.equal(fused_by_command(paths), fused_by_command(paths, "--no-deghost"))


@pytest.mark.parametrize("stops", [(-4, -1, 2), (-3, 2), (-4, -2, 0, 2)], ids=str)
@pytest.mark.parametrize("wall", [0.03, 0.1])
def test_the_default_leaves_a_wall_even_beside_a_window(lowlight, wall, stops):
    shots = window_in_wall(wall, stops, (256, 384), (50, 170, 140, 250))
    paths = [save(Path(f"in/{n}.png"), channels_last(shot)) for n, shot in enumerate(shots)]
    assert abs(halo(fused_by_command(paths), (50, 170, 140, 250))) < 15


@pytest.mark.parametrize("reference", ["2", "c.png", "nowhere.png", ""])
def test_a_reference_that_is_no_exposure_is_refused(lowlight, reference):
    status, _, (error,) = lowlight("fuse a.png b.png -o out.png --reference", reference)
    assert status == 2
    assert "0 to 1" in error


def test_a_failed_alignment_is_named(lowlight):
    store(torch.stack([SHAKEN[0], SHAKEN[1], torch.ones_like(SHAKEN[2])]))
    status, _, (remark,) = lowlight(FUSE_THREE)
    assert status == 0
    assert remark.startswith("lowlight: z.png: note: alignment failed")
    assert lowlight(FUSE_THREE, "--no-align").errors == []


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("kind", ["another scene", "upside down"])
def test_an_exposure_of_something_else_is_refused_unless_unaligned(lowlight, kind, place):
    bracket = SHAKEN.clone()
    others = bracket_of("astronaut", (-2, -1, 0), step=1)[..., :200, :300]
    bracket[place] = (others if kind == "another scene" else SHAKEN.flip(-1, -2))[place]
    store(bracket)
    status, _, (error,) = lowlight(FUSE_THREE)
    assert status == 2
    assert all(
        words in error for words in (f"{'xyz'[place]}.png", "different scenes", "--no-align")
    )
    assert not Path("out.png").exists()
    assert lowlight(FUSE_THREE, "--no-align").status == 0


def test_a_shared_watermark_does_not_make_two_scenes_one(lowlight):
    bracket = STEADY.clone()
    bracket[2] = bracket_of("astronaut", (0,), step=1)[0, :, :200, :300]
    bracket[..., -35:-5, -85:-5] = ll.ops.binomial_blur(torch.rand(1, 30, 80)) > 0.5
    store(bracket)
    status, _, (error,) = lowlight(FUSE_THREE)
    assert status == 2
    assert "z.png and y.png show different scenes" in error


def test_a_subject_that_hides_half_of_one_exposure_is_no_other_scene(lowlight):
    bracket = SHAKEN.clone()
    bracket[2, ..., 150:] = bracket_of("astronaut", (0,), step=1)[0, :, :200, 150:300]
    store(bracket)
    assert lowlight(FUSE_THREE).status == 0


@pytest.mark.parametrize("kind", ["black", "all but noise", "blurred"])
def test_an_exposure_with_little_detail_is_not_taken_for_another_scene(lowlight, kind):
    bracket = STEADY.clone()
    bracket[0] = {
        "black": 0,
        "all but noise": underexposed(STEADY[2], 14),
        "blurred": ll.ops.box_filter(ll.ops.box_filter(STEADY[0], 6), 6),
    }[kind]
    store(bracket)
    assert lowlight(FUSE_THREE).status == 0


def test_exposures_that_cover_different_parts_are_not_taken_for_two_scenes(lowlight):
    store(STEADY, [margin(slice(150)), margin(slice(150, None)), margin(slice(150, None))])
    assert lowlight(FUSE_THREE, "--reference", 1).status == 0


def store_tagged(bracket, tags, *, shown_alike=False):
    """As `store`, with orientation tags. Either the stored or the shown pixels agree."""
    for name, pixels, tag in zip("xyz", store(bracket), tags, strict=True):
        image = Image.fromarray(channels_last(pixels))
        if shown_alike:
            image = shown(image, {6: 8, 8: 6}.get(tag, tag))
        image.save(f"{name}.png", exif=camera_exif(tag))


def shown(image, tag):
    image = image.copy()
    image.getexif()[ExifTags.Base.Orientation] = tag
    return ImageOps.exif_transpose(image)


@pytest.mark.parametrize("flags", [[], ["--no-align"]])
@pytest.mark.parametrize("width", [200, 300])
@pytest.mark.parametrize("tags", [(1, 1, 3), (1, 1, 6), (8, 1, 1), (6, 8, 6), (6, 2, 3)], ids=str)
def test_a_stray_orientation_tag_follows_the_others(lowlight, tags, width, flags):
    usual = statistics.mode(tags)
    store_tagged(STEADY[..., :width], [usual] * 3)
    assert lowlight(FUSE_THREE, *flags).errors == []
    expected = read("out.png")
    store_tagged(STEADY[..., :width], tags)
    status, _, remarks = lowlight(FUSE_THREE, *flags)
    assert status == 0
    assert torch.equal(read("out.png"), expected)
    strays = [f"{name}.png" for name, tag in zip("xyz", tags, strict=True) if tag != usual]
    assert [remark.split(": ")[1] for remark in remarks if "orientation" in remark] == strays


@pytest.mark.parametrize("tags", [(1, 1, 3), (6, 1, 6), (1, 8, 1)], ids=str)
def test_an_exposure_that_an_editor_has_turned_is_fused_as_it_is_shown(lowlight, tags):
    expected = ll.MertensFusion()(store(STEADY))
    store_tagged(STEADY, tags, shown_alike=True)
    assert lowlight(FUSE_THREE).errors == []
    assert torch.equal(read("out.png"), expected)


def test_the_default_keeps_both_ends_of_a_room_with_a_window(lowlight):
    light = light_of() / 30
    light[:, :, 200:] = 3 + 2 * light_of("chelsea", 1)[1, 50:250, 100:200]
    store(expose(light))
    assert lowlight(FUSE_THREE).status == 0
    paper = read("out.png")
    assert lowlight("fuse x.png y.png z.png -o default.png").status == 0
    black, white = lost_ends(read("default.png"))
    assert black < 0.02 < lost_ends(paper)[0]
    assert white < 0.04 < lost_ends(paper)[1]
    assert (look([read("default.png")]) > 0.9 * look([paper])).all()


@pytest.mark.parametrize("names", ["x.png z.png", "x.png y.png z.png"])
def test_the_default_lifts_shadows_that_every_exposure_hides_and_no_more(lowlight, names):
    bracket = bracket_of(stops=(-1, 0, 1))
    bracket[..., :70, :] = bracket[..., 70:140, :] / 60 + 0.5 / 255
    store(bracket)
    method = lowlight(f"fuse {names} -o default.png").out.split()[4]
    assert lowlight(f"fuse {names} -o plain.png --method {method} --set levels=32").status == 0
    default, plain = read("default.png"), read("plain.png")
    assert lost_ends(default)[0] < 0.02 < lost_ends(plain)[0]
    hidden = (..., slice(60), slice(None))  # no exposure shows more than 4 levels there
    lift = (default.int() - plain)[hidden]
    assert 0 <= lift.min() < lift.max() <= 8 + 3


def test_the_default_leaves_a_black_backdrop_black(lowlight):
    bracket = STEADY.clone()
    bracket[..., :150] = 0
    store(bracket)
    assert lowlight("fuse x.png y.png z.png -o out.png").status == 0
    assert read("out.png")[..., :100].median() == 0


@pytest.mark.parametrize("flags", [[], ["--no-deghost"]])
@pytest.mark.parametrize("name", ["arch", "handheld", "horse", "pingpong"])
def test_the_default_keeps_both_ends_of_real_brackets(data, name, flags):
    paths = sorted((data / "moving" / name).iterdir())
    default = fused_by_command(paths, *flags)
    black, white = lost_ends(default)
    assert black < 0.02
    assert white < 0.04
    paper = fused_by_command(paths, *flags, "--method", "mertens_fusion")
    assert (look([default]) > 0.9 * look([paper])).all()


@pytest.mark.parametrize(("bracket", "flag"), [(STEADY, "--no-align"), (SHAKEN, "--deghost")])
def test_what_is_transparent_has_no_weight(lowlight, bracket, flag):
    alphas, results = [margin(slice(40)), margin(slice(-50, None)), None], []
    for hidden in (0, 0.5):
        bracket = bracket.clone()
        bracket[0, :, :, :40] = bracket[1, :, :, -50:] = hidden
        store(bracket, alphas)
        assert lowlight(FUSE_THREE, flag, "--reference", 1).errors == []
        results.append(np.array(Image.open("out.png")))
    assert np.array_equal(*results)
    assert (results[0][30:-30, :-30, 3] == 255).all()
    inner = (..., slice(15, -15), slice(15, -15))
    assert decibels(read("out.png")[inner], ll.MertensFusion()(STEADY)[inner]) > 32


def test_the_result_is_as_opaque_as_its_most_opaque_exposure(lowlight):
    store(STEADY, [margin(slice(width), 128) for width in (30, 20, 25)])
    assert lowlight(FUSE_THREE).errors == []
    assert np.array_equal(np.array(Image.open("out.png"))[..., 3], margin(slice(20), 128))
    assert decibels(read("out.png")[..., 20:], ll.MertensFusion()(STEADY)[..., 20:]) > 35


def test_a_wholly_transparent_exposure_adds_nothing_of_its_own(lowlight):
    bracket = store(STEADY, [margin(slice(None)), None, None])
    assert lowlight(FUSE_THREE, "--reference", 1).status == 0
    assert decibels(read("out.png"), ll.MertensFusion()(bracket[[1, 1, 2]])) > 45


def test_the_options_for_files_apply(lowlight):
    assert lowlight("fuse a.png b.png -o out.png --strip-metadata").status == 0
    with Image.open("out.png") as result:
        assert ExifTags.Base.Make not in result.getexif()
