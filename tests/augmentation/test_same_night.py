"""A seed gives the picture that it gave in release 0.2.0, but for rounding.

`nights.png` is `nights()` as that release computes it. It must never be made with later code.
"""

from pathlib import Path

import pytest
import torch

import lowlight_torch as ll
from lowlight_torch._augment import jpeg
from tests.devices import take_the_accelerators_path, use_narrow_strips
from tests.scenes import photo

SETTINGS = [{}, {"quality": None}, {"cast": 0.5, "warmth": (0, 1), "blur": (0, 2.2), "quality": 55}]


def nights(dtype=torch.uint8):
    """Each of the settings, on a pair of colour photos and on a grey one, side by side."""
    colour = (photo("coffee", 3)[:, :131, 70:115] * 255).round().to(torch.uint8)
    results = []
    for seed, settings in enumerate(SETTINGS):
        torch.manual_seed(seed)
        night = ll.transforms.RandomNight(**settings, p=1)
        for images in (torch.stack([colour, 255 - colour]), colour[None, :1]):
            result = night(images) if dtype == torch.uint8 else night(images / 255) * 255
            results += result.expand(-1, 3, -1, -1).float().round()
    return torch.cat(results, -1).to(torch.uint8)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32], ids=str)
@pytest.mark.parametrize("way", ["whole", "in strips", "as on an accelerator"])
def test_a_seed_gives_the_released_picture(way, dtype, monkeypatch):
    if way == "in strips":
        use_narrow_strips(monkeypatch)
    elif way != "whole":
        take_the_accelerators_path(monkeypatch)
    released = ll.io.read_image(Path(__file__).with_name("nights.png"))
    levels = (nights(dtype).int() - released).abs()
    # A JPEG coefficient on the verge of a step may round the other way, and that moves its block.
    assert (levels > 0).float().mean() < 0.01
    assert (levels > 1).float().mean() < 0.002


def test_parameters_that_the_release_recorded_still_replay():
    night, images = ll.augmentation.RandomNight(p=1), photo("coffee", 25).repeat(40, 1, 1, 1)
    params = night.forward_parameters(images.shape) | {"quality": torch.linspace(1, 100, 40)}
    expected = night(images, params=params)
    params["steps"] = jpeg._quantizer_steps(params.pop("quality").view(-1, 1, 1, 1))
    assert torch.equal(night(images, params=params), expected)
