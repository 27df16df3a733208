import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.autograd import gradcheck

from lowlight_torch import ops
from tests import reference
from tests.scenes import scene

SIZES = [(1, 1), (2, 9), (23, 37)]


def plane(size, seed=0):
    return scene(1, *size, seed=seed, dtype=torch.float64)[0]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("radius", [0, 1, 2, 4, 15])
def test_box_filter(size, radius):
    x = plane(size)
    np.testing.assert_allclose(ops.box_filter(x, radius), reference.box(x.numpy(), radius))
    assert gradcheck(lambda x: ops.box_filter(x, radius), x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("size", SIZES)
def test_guided_filters(size):
    x, guide = plane(size), plane(size, seed=1)
    expected = reference.guided(x.numpy(), guide.numpy(), 3, 1e-3)
    np.testing.assert_allclose(ops.guided_filter(x, guide, 3, 1e-3), expected)
    expected = reference.gradient_guided(x.numpy(), guide.numpy())
    np.testing.assert_allclose(ops.gradient_guided_filter(x, guide), expected)


def test_one_guide_serves_three_channels():
    x, guide = scene(2, 3, 9, 11), scene(2, 1, 9, 11, seed=1)
    expected = torch.cat([ops.guided_filter(c, guide, 2, 1e-3) for c in x.split(1, 1)], 1)
    torch.testing.assert_close(ops.guided_filter(x, guide, 2, 1e-3), expected)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("radius", [0, 1, 3, 5])
def test_closing(size, radius):
    x = plane(size)
    np.testing.assert_array_equal(ops.closing(x, radius), reference.closing(x.numpy(), radius))
    assert gradcheck(lambda x: ops.closing(x, radius), x.requires_grad_(), fast_mode=True)


def test_closing_conserves_the_gradient_among_equal_pixels():
    x = (plane((20, 20)) * 20).round().requires_grad_()
    ops.closing(x, 3).sum().backward()
    assert x.grad.sum().item() == pytest.approx(400)


@pytest.mark.parametrize("size", [(1, 1), (3, 5), (12, 19), (23, 37), (50, 50), (46, 9)])
@pytest.mark.parametrize("source", [(2, 3), (23, 37), (160, 90)])
def test_resize(source, size):
    x = scene(2, 3, *source, dtype=torch.float64)
    expected = F.interpolate(x, size, mode="bicubic", antialias=True)
    torch.testing.assert_close(ops.resize(x, size), expected)
