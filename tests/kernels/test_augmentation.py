"""`RandomNight` through the kernels."""

import torch

import lowlight_torch as ll
from tests.kernels.test_launches import counter  # noqa: F401
from tests.kernels.test_methods import defined
from tests.scenes import scene


def test_a_seed_gives_the_same_night_but_for_rounding(device, used):
    def night(images):
        torch.manual_seed(0)  # A card draws other noise.
        return ll.transforms.RandomNight(p=0.7, stops=(1, 2), cast=0.5, electrons=None)(images)

    images = (scene(3, 2, 3, 17, 21).sqrt() * 255).byte()
    found, expected = night(images.to(device)).cpu().float(), defined(night, images).float()
    assert "camera.rounding_errors" in used
    assert (expected - images).abs().mean() > 10
    assert (found - expected).abs().mean() < 0.02


def test_a_batch_keeps_to_its_launches(counter):  # noqa: F811
    images, augment = (
        torch.zeros(64, 3, 224, 224),
        ll.transforms.RandomNight(p=1, validate_args=False),
    )
    augment(images)  # This makes the constants.
    counter.kernels, counter.operators = 0, []
    with counter:
        augment(images)
    assert 0 < counter.kernels <= counter.kernels + len(counter.operators) <= 60
