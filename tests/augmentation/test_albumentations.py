import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import albumentations as A
import numpy as np
import pytest
import torch
from torch import nn

import lowlight_torch as ll
from lowlight_torch.albumentations import Enhance, RandomEnhance, RandomLowLight, RandomNight
from tests.scenes import photo

BUILDERS = {
    "night": lambda **more: RandomNight(warmth=(0.5, 1), quality=(60, 90), p=1, **more),
    "low light": lambda **more: RandomLowLight(stops=(1, 3), bits=6, p=1, **more),
    "random enhance": lambda **more: RandomEnhance(["oagc", ll.BIMEF(mu=0.8)], p=1, **more),
    "enhance": lambda **more: Enhance(ll.Brightening(strength=0.7), **more),
}


@pytest.fixture(params=BUILDERS)
def build(request):
    return BUILDERS[request.param]


@pytest.fixture(scope="module")
def image():
    return (photo("coffee", 16) * 128).to(torch.uint8).permute(1, 2, 0).contiguous().numpy()


def seeded(transform, image, seed=0):
    return A.Compose([transform], seed=seed)(image=image)["image"]


@pytest.mark.parametrize("name", ["RandomNight", "RandomLowLight", "RandomEnhance"])
def test_it_is_the_torchvision_transform_under_the_recorded_seed(name, image):
    transform = getattr(ll.albumentations, name)(p=1)
    result = transform(image=image)["image"]
    recorded = transform.params.get("params", transform.params)  # AlbumentationsX nests them.
    generator = torch.Generator().manual_seed(recorded["seed"])
    twin = getattr(ll.transforms, name)(p=1, generator=generator)
    pixels = torch.tensor(image).permute(2, 0, 1)
    draws = twin._sampler.draw(1, generator) | {"chosen": torch.tensor([True])}
    assert np.array_equal(result, twin.transform(pixels, draws).permute(1, 2, 0))


def test_enhance_applies_its_method(image):
    expected = ll.functional.bimef(torch.tensor(image).permute(2, 0, 1)).permute(1, 2, 0)
    for module in ("bimef", ll.BIMEF(mu=nn.Parameter(torch.tensor(0.5)))):
        assert np.array_equal(Enhance(module)(image=image)["image"], expected)


@pytest.mark.parametrize("channels", [slice(None), slice(1), 0], ids=["colour", "one", "none"])
def test_shape_and_type_are_kept_and_agree(build, image, channels):
    image = image[..., channels]
    levels, floats = seeded(build(), image), seeded(build(), image / np.float32(255))
    assert (levels.shape, levels.dtype) == (image.shape, np.uint8)
    assert (floats.shape, floats.dtype) == (image.shape, np.float32)
    assert np.abs(floats * 255 - levels).mean() < 0.6 < np.abs(1.0 * image - levels).mean()


def test_bgr_gives_the_same_picture(build, image):
    flipped = image[..., ::-1]
    flipped.flags.writeable = False
    result = seeded(build(channel_order="bgr"), flipped)
    assert np.array_equal(result[..., ::-1], seeded(build(), image))


def test_annotations_and_the_input_are_left_alone(build, image):
    sample = {"mask": image[..., 0] // 50, "bboxes": [(2, 3, 9, 12)], "keypoints": [(4, 5)]}
    boxes, points = A.BboxParams("pascal_voc", ["labels"]), A.KeypointParams("xy")
    given, pipeline = image.copy(), A.Compose([A.NoOp(), build()], boxes, points, strict=True)
    result = pipeline(image=given, labels=[7], **sample)
    assert np.array_equal(given, image)
    assert not np.array_equal(result["image"], image)
    assert all(np.allclose(result[name], value) for name, value in sample.items())


@pytest.mark.parametrize("name", ["night", "low light", "random enhance"])
def test_the_seed_of_compose_decides_everything(name, image):
    state = torch.get_rng_state()
    first, second = (A.Compose([BUILDERS[name]()], seed=5) for _ in range(2))
    results = [first(image=image)["image"] for _ in range(2)]
    assert np.array_equal(results, [second(image=image)["image"] for _ in range(2)])
    assert not np.array_equal(*results)
    assert torch.equal(torch.get_rng_state(), state)


def test_p_is_the_share_of_images_that_change(image):
    pipeline = A.Compose([RandomLowLight(p=0.25)], seed=0)
    changed = [(pipeline(image=image)["image"] != image).any() for _ in range(500)]
    assert np.mean(changed) == pytest.approx(0.25, abs=0.06)


def test_a_replay_is_exact(build, image):
    result = A.ReplayCompose([build()])(image=image)
    replay = json.loads(json.dumps(result["replay"]))
    assert np.array_equal(A.ReplayCompose.replay(replay, image=image)["image"], result["image"])


def test_it_survives_json_and_pickle(build, image):
    transform = build(channel_order="bgr")
    loaded = A.from_dict(json.loads(json.dumps(A.to_dict(transform))))
    for copy in (loaded, pickle.loads(pickle.dumps(transform))):
        assert np.array_equal(seeded(copy, image), seeded(transform, image))


def test_what_is_turned_off_stays_off_in_a_dict():
    loaded = A.from_dict(A.to_dict(RandomNight(electrons=None, quality=None, p=0.3)))
    assert (loaded.electrons, loaded.quality, loaded.p) == (None, None, 0.3)


def test_any_other_module_stays_itself_in_a_dict():
    for module in (nn.Sequential(ll.OAGC()), ll.BIMEF(mu=torch.tensor(0.8))):
        assert A.from_dict(A.to_dict(Enhance(module))).module is module


def test_frames_share_all_but_their_noise(image):
    frames = np.stack([image] * 2)
    assert np.array_equal(*RandomNight(electrons=None, p=1)(images=frames)["images"])
    assert not np.array_equal(*RandomNight(p=1)(images=frames)["images"])


def test_bad_input_is_refused(build, image):
    with pytest.raises(ValueError, match="'rgb' or 'bgr'"):
        build(channel_order="BGRA")
    for bad, error, message in [
        (np.dstack([image, image[..., 0]]), ValueError, "leave out alpha"),
        (image.transpose(2, 0, 1), ValueError, "channels last"),
        (image.astype(np.float32), ValueError, "divide by 255"),
        (image.astype(np.int32), TypeError, "uint8"),
    ]:
        with pytest.raises(error, match=message):
            build()(image=bad)


@pytest.mark.slow
@pytest.mark.skipif(hasattr(A.BasicTransform, "sample_parameters"), reason="is being tested")
def test_all_this_holds_under_albumentationsx(tmp_path):
    """It takes albumentations' name, and is under the AGPL, so it gets a folder of its own."""
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--target", tmp_path]
    subprocess.run([*install, "albumentationsx"], check=True)
    files = [Path(__file__).with_name(f"test_{x}.py") for x in ("assignment", "workers")]
    path = os.pathsep.join([str(tmp_path), str(Path(__file__).parents[2])])
    command = [sys.executable, "-m", "pytest", __file__, *files]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, check=True)


def test_the_package_works_without_albumentations():
    program = (
        "import inspect, sys; sys.modules['albumentations'] = None; import lowlight_torch as ll;"
        "inspect.getmembers(ll); print('whole'); ll.albumentations"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "whole"
    assert "lowlight-torch[albumentations]" in done.stderr
