"""A setting that is assigned, as in a curriculum, acts as if it had been given at first."""

import inspect
import pickle

import albumentations as A
import numpy as np
import pytest
import torch
from torch import nn

import lowlight_torch as ll
from tests.scenes import photo

CHANGES = {
    "stops": (8, 9),
    "unevenness": 3,
    "cast": 1.5,
    "warmth": 1,
    "lamps": 1,
    "blur": (3, 4),
    "electrons": None,
    "read_noise": 40,
    "denoising": -2,
    "saturation": 0,
    "contrast": 3,
    "crush": 0.3,
    "quality": [5, 10],
    "bits": 3,
    "methods": ["lime", ll.BIMEF(mu=0.2)],
    "strength": 2,
    "p": 0,
}
CASES = [
    (name, key)
    for name in ("RandomLowLight", "RandomNight", "RandomEnhance")
    for key in inspect.signature(getattr(ll.transforms, name)).parameters
    if key in CHANGES
]
IMAGE = photo("coffee", 24) ** 3  # dark, with highlights


@pytest.fixture(params=["transforms", "augmentation", "albumentations"])
def framework(request):
    return getattr(ll, request.param)


def seeded(transform, image=IMAGE):
    torch.manual_seed(0)
    if isinstance(transform, nn.Module):
        return transform(image[None]).numpy()
    return A.Compose([transform], seed=0)(image=image.permute(1, 2, 0).numpy())["image"]


@pytest.mark.parametrize(("name", "key"), CASES)
def test_an_assignment_takes_effect_and_is_saved(framework, name, key):
    build = getattr(framework, name)
    transform, expected = build(p=1), seeded(build(**{"p": 1, key: CHANGES[key]}))
    assert not np.array_equal(seeded(transform), expected)
    setattr(transform, key, CHANGES[key])
    twins = [transform, pickle.loads(pickle.dumps(transform))]
    if framework is ll.albumentations:
        twins.append(A.from_dict(A.to_dict(transform)))
    assert all(np.array_equal(seeded(twin), expected) for twin in twins)


@pytest.mark.parametrize("name", ["RandomLowLight", "RandomNight", "RandomEnhance"])
def test_the_value_check_can_be_turned_off_and_on(framework, name):
    transform = getattr(framework, name)(p=1)
    transform.validate_args = False
    assert seeded(transform, IMAGE * 4).max() <= 1
    transform.validate_args = True
    with pytest.raises(ValueError, match="divide by 255"):
        seeded(transform, IMAGE * 4)


def test_settings_read_back_and_a_bad_one_changes_nothing(framework):
    night = framework.RandomNight(stops=[2, 3], p=1)
    expected = seeded(night)
    for key, value in {"stops": (5, 2), "quality": 0, "p": 2}.items():
        with pytest.raises(ValueError, match=f"{key} must"):
            setattr(night, key, value)
    assert (night.stops, night.p) == ((2, 3), 1)
    assert np.array_equal(seeded(night), expected)


def test_assigned_modules_are_trained():
    for framework in (ll.transforms, ll.augmentation):
        enhance, layer = framework.RandomEnhance(), ll.BIMEF().learn("mu")
        enhance.methods = nn.ModuleList([layer])
        enhance.validate_args = False
        assert list(enhance.state_dict()) == ["_sampler.methods.0.mu"]
        assert layer.validate_args


def test_what_belongs_to_one_framework_is_checked_too():
    enhance = ll.albumentations.Enhance("oagc")
    enhance.module = "bimef"
    assert np.array_equal(seeded(enhance), seeded(ll.albumentations.Enhance("bimef")))
    for transform, key, value, message in [
        (enhance, "channel_order", "BGR", "'rgb' or 'bgr'"),
        (ll.transforms.Enhance(ll.OAGC()), "module", ll.LabFusion(), "fuses several"),
        (ll.transforms.RandomNight(), "generator", 0, "manual_seed"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            setattr(transform, key, value)
