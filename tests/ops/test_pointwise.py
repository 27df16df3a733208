import numpy as np
import pytest
import torch

from lowlight_torch import ops
from tests import reference
from tests.scenes import photo, scene


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        (ops.luma, reference.luma),
        (ops.contrast, reference.contrast),
        (ops.saturation, lambda x: x.std(-1)),
        (ops.well_exposedness, reference.well_exposedness),
        (ops.saliency, reference.saliency),
        (ops.mertens_weight, reference.mertens_weight),
    ],
)
def test_measures(measure, expected):
    x = photo("astronaut", 7).double()
    np.testing.assert_allclose(measure(x)[0], expected(reference.to_array(x)), 2e-3, 2e-5)
    grey = x[:1]
    torch.testing.assert_close(measure(grey), measure(grey.expand(3, -1, -1)))


def test_srgb_curves():
    x = torch.linspace(0, 1, 1001, dtype=torch.float64)
    linear = torch.where(x > 0.04045, ((x + 0.055) / 1.055) ** 2.4, x / 12.92)
    torch.testing.assert_close(ops.srgb_to_linear(x), linear, atol=1e-8, rtol=0)
    torch.testing.assert_close(ops.linear_to_srgb(linear), x, atol=1e-7, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("curve", "slope"), [(ops.srgb_to_linear, 1 / 12.92), (ops.linear_to_srgb, 12.92)]
)
def test_srgb_curves_keep_black_exactly(curve, slope, dtype):
    """Or a root or a logarithm of the result would be NaN."""
    black = torch.zeros(37, dtype=dtype, requires_grad=True)
    assert (curve(black) == 0).all()
    (gradient,) = torch.autograd.grad(curve(black).sum(), black)
    torch.testing.assert_close(gradient, torch.full_like(black, slope))


def test_grey_world_evens_the_means_of_each_image():
    x = scene(2, 3, 16, 16) * torch.tensor([0.9, 0.6, 0.3]).view(3, 1, 1)
    expected = x.mean((1, 2, 3))[:, None].expand(2, 3)
    torch.testing.assert_close(ops.grey_world(x).mean((2, 3)), expected)


def test_camera_response_is_exact_on_8_bit_levels():
    x = torch.arange(256, dtype=torch.float64) / 255
    for ratio in (4.0, torch.tensor(0.5, dtype=torch.float64)):
        expected = reference.camera_response(x.numpy(), float(ratio))
        np.testing.assert_allclose(ops.camera_response(x, ratio), expected)


def test_power_has_a_bounded_slope_at_black():
    x = torch.tensor([0.0, 1e-30, 1e-7, 1e-3], requires_grad=True)
    ops.power(x, 0.25).sum().backward()
    torch.testing.assert_close(x.grad, torch.full((4,), 64.0))
