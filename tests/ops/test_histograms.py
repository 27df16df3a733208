import cv2
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from lowlight_torch import ops
from tests import reference
from tests.scenes import decibels, photo, scene


@pytest.mark.parametrize(("size", "limit", "tiles"), [((512, 512), 3.55, 8), ((427, 501), 2.0, 4)])
def test_clahe_equals_opencv(size, limit, tiles):
    x = photo("astronaut")[1, : size[0], : size[1]]
    expected = cv2.createCLAHE(limit, (tiles, tiles)).apply((x * 255).round().byte().numpy())
    # OpenCV counts in whole pixels, and hands its remainder to evenly spaced bins.
    assert decibels(ops.clahe(x, limit, tiles), torch.from_numpy(expected)) > 42


def test_clahe_has_true_gradients():
    x = scene(2, 1, 13, 18, dtype=torch.float64).requires_grad_()
    limit = torch.tensor([20.0, 40.0], dtype=torch.float64).view(2, 1, 1, 1).requires_grad_()
    assert gradcheck(lambda x, limit: ops.clahe(x, limit, 2), (x, limit), fast_mode=True)


def test_histogram_matching():
    x, other = photo("rocket")[:, :61, :83], photo("coffee")[:, :61, :83]
    for matched, *planes in zip(ops.match_histogram(x, other), x, other, strict=True):
        expected = reference.match_histogram(*(plane.numpy() for plane in planes))
        np.testing.assert_allclose(matched, expected, atol=1e-4)


@pytest.mark.parametrize("value", [0.0, 0.1234, 0.5, 1.0])
def test_a_flat_image_matches_itself_even_between_levels(value):
    x = torch.full((3, 4, 4), value)
    torch.testing.assert_close(ops.match_histogram(x, x), x)
