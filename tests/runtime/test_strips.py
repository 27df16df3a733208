"""Strips at their real sizes; the contract's tests narrow them."""

import torch

from lowlight_torch._runtime import stage


def strip_heights(height, width, **settings):
    heights = []

    @stage()
    def record(x, **_):
        heights.append(x.shape[-2])
        return x

    record(torch.zeros(1, 3, height, width), **settings)
    assert sum(heights) == height
    return heights


def test_a_small_image_has_smaller_strips_than_a_large_one():
    assert 600 * max(strip_heights(400, 600)) < 0.6 * 1920 * min(strip_heights(1080, 1920))


def test_a_setting_for_each_exposure_narrows_the_strips():
    six = strip_heights(1080, 1920, exposures=torch.ones(1, 6, 1, 1, 1))
    assert len(six) >= 3 * len(strip_heights(1080, 1920, gain=torch.ones(1, 1, 1, 1)))
