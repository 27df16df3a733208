"""AutoEnhance on made-up scenes that are easy to spoil."""

import cv2
import pytest
import torch

import lowlight_torch as ll
from benchmarks import hard_scenes as scenes
from benchmarks.auto_enhance import jpeg
from benchmarks.padding import distance_from_unpadded
from lowlight_torch.methods.auto_enhance import constants
from tests.scenes import photo
from tests.video.clips import shown

enhance, estimate = ll.functional.auto_enhance, ll.AutoEnhance().estimate


@pytest.mark.parametrize(
    "make",
    [
        scenes.lit_face,
        scenes.backlit_person,
        scenes.street_under_sky,
        scenes.glow,
        scenes.compressed_wall,
        scenes.deep_in_16_bits,
        scenes.featureless,
        scenes.in_one_colour,
    ],
)
def test_each_part_of_a_scene_comes_out_at_its_level(make):
    scene = make()
    assert scene.missed(enhance(scene.image)) == {}


def test_a_glow_fades_to_black_without_an_edge():
    image, radius = scenes.glow().image, torch.hypot(scenes.COLUMN - 200, scenes.ROW - 240)
    rings = [(radius - middle).abs() < 5 for middle in range(60, 300, 10)]
    before, after = (
        torch.stack([x[:, ring].mean() for ring in rings]).log() for x in (image, enhance(image))
    )
    assert (after.diff() / before.diff()).max() <= 2.2


def test_the_blotches_of_compression_go_and_a_faint_pattern_stays():
    result = 255 * enhance(scenes.compressed_wall().image).movedim(0, -1).contiguous().numpy()
    fine, coarse = (cv2.GaussianBlur(result, (0, 0), sigma)[30:300, 30:610] for sigma in (1, 8))
    assert (fine - coarse).std() <= 0.006 * fine.mean()
    stripes = torch.sin(torch.arange(224, 432) * torch.pi / 8).numpy()
    assert 2 * (result[400:460, 224:432].mean((0, 2)) * stripes).mean() >= 8


@pytest.mark.parametrize("gain", [None, 256.0])
@pytest.mark.parametrize("stops", [8, 10, 12])
def test_a_clean_picture_deep_in_16_bits_is_brought_up(stops, gain):
    dark = (65535 * scenes.deep_in_16_bits(stops).image).round().to(torch.uint16)
    assert enhance(dark, gain=gain).float().mean() >= 10 * dark.float().mean()


@pytest.mark.parametrize(("level", "span"), [(30, 0), (60, 0), (90, 0), (60, 1), (60, 3)])
def test_a_dim_wall_does_not_turn_darker(level, span):
    wall = scenes.featureless(level, span).image
    assert enhance(wall).mean() >= 0.95 * wall.mean()


@pytest.mark.parametrize("white_balance", [0.0, 1.0])
def test_a_purple_floor_leaves_a_grey_scene_grey(white_balance):
    dark = scenes.over_a_floor(photo("coffee", 2), (3, 0, 3))
    red, green, blue = 255 * enhance(dark, white_balance=white_balance).mean((1, 2))
    assert abs((red + blue) / 2 - green) <= 6
    assert green > 5 * 255 * dark[1].mean()


@pytest.mark.parametrize("levels", [(20, 204), (10, 100), (5, 40), (40, 120)])
def test_no_halo_exceeds_6_levels(levels):
    wall, sky = (255 * enhance(scenes.wall_and_sky(*levels))[0, 48]).chunk(2)
    assert wall.min() > 2 * levels[0]
    assert max(side.max() - side.min() for side in (wall, sky)) <= 6


def test_the_plateaus_of_dark_video_count_as_blocking(data):
    frames = (torch.tensor(shown(x)[0]).movedim(-1, 0) / 255 for x in (data / "arid").glob("*.mp4"))
    assert torch.stack([estimate(frame)["blocking"] for frame in frames]).median() > 0.5


def test_there_are_at_most_60_constants():
    assert len({name for name in vars(constants) if name.isupper()} - {"LEVEL"}) <= 60


@pytest.mark.parametrize(("side", "quality"), [(64, None), (128, None), (256, 85)])
def test_a_small_or_compressed_frame_of_noise_is_not_lifted(side, quality):
    noise = 4 * torch.randn(3, side, side, generator=torch.Generator().manual_seed(0))
    frame = (6 + noise).round().clamp(0, 255).byte()
    frame = jpeg(frame, quality) if quality else frame
    assert enhance(frame).float().mean() < 7.5


def test_bars_do_not_hide_the_blocks_of_compression(data):
    night = ll.io.read_image(data / "exdark/02758.jpg") / 255
    assert distance_from_unpadded(enhance, night, "corner") < 10
