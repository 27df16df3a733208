import cv2
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from lowlight_torch import ops
from tests import reference
from tests.scenes import scene

SIZES = [(1, 1), (1, 9), (2, 2), (3, 2), (5, 8), (7, 4), (31, 53), (64, 32), (97, 101)]


@pytest.mark.parametrize("size", SIZES)
def test_steps_equal_opencv(size):
    x = scene(1, *size, dtype=torch.float64)[0]
    down = ops.pyramid_down(x)
    taps = np.array([1, 4, 6, 4, 1]) / 16
    np.testing.assert_allclose(down, cv2.pyrDown(x.numpy()), atol=1e-14)
    np.testing.assert_allclose(ops.pyramid_up(down, size), reference.up(down.numpy(), x))
    np.testing.assert_allclose(ops.binomial_blur(x), cv2.sepFilter2D(x.numpy(), -1, taps, taps))


@pytest.mark.parametrize("size", SIZES)
def test_round_trip(size):
    x = torch.rand(2, 3, *size, generator=torch.Generator().manual_seed(0))
    bands = ops.laplacian_pyramid(x)
    assert len(bands) == min(size).bit_length()
    torch.testing.assert_close(ops.collapse_pyramid(bands), x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("size", SIZES[:6])
def test_hand_written_transposes_match_finite_differences(size):
    def steps(x):
        return ops.pyramid_up(ops.pyramid_down(ops.binomial_blur(x)), size)

    x = scene(1, *size, dtype=torch.float64).requires_grad_()
    assert gradcheck(steps, x)
    assert gradgradcheck(steps, x, fast_mode=True)


@pytest.mark.parametrize("levels", [1, 2, 4, 99])
def test_blend_equals_the_textbook_form(levels):
    images, weights = (scene(4, c, 21, 34, seed=c, dtype=torch.float64) for c in (3, 1))
    arrays = [reference.to_array(image).copy() for image in images]
    expected = reference.blend(arrays, weights[:, 0].numpy(), levels)
    np.testing.assert_allclose(reference.to_array(ops.blend(images, weights, levels)), expected)


def test_zero_weights_share_equally():
    assert ops.normalize_weights(torch.zeros(4, 1, 2, 2)).eq(0.25).all()


def test_mismatched_sizes_are_refused():
    with pytest.raises(ValueError, match="not half of"):
        ops.pyramid_up(torch.zeros(4, 4), (9, 8))
    with pytest.raises(ValueError, match="at least 1"):
        ops.gaussian_pyramid(torch.zeros(4, 4), 0)
    with pytest.raises(ValueError, match=r"\(\.\.\., N, 1, H, W\)"):
        ops.blend(torch.zeros(2, 3, 4, 4), torch.ones(2, 4, 4))
