import numpy as np
import pytest
import scipy.stats
import skimage.metrics
import torch

from lowlight_torch import metrics
from tests import reference
from tests.scenes import scene


@pytest.fixture
def images():
    return [(scene(2, 2, 3, 23, 130, seed=seed) * 255).round().byte() for seed in (0, 1)]


def each(measure, *batches):
    arrays = (batch.flatten(0, 1).permute(0, 2, 3, 1).numpy() for batch in batches)
    return np.reshape(list(map(measure, *arrays)), (2, 2))


def test_psnr(images):
    expected = each(skimage.metrics.peak_signal_noise_ratio, *images)
    np.testing.assert_allclose(metrics.psnr(images[0] / 255, images[1]), expected, rtol=1e-5)


def test_ssim(images):
    def ssim(a, b):
        return skimage.metrics.structural_similarity(
            a, b, channel_axis=-1, gaussian_weights=True, use_sample_covariance=False
        )

    np.testing.assert_allclose(metrics.ssim(*images), each(ssim, *images), atol=1e-4)


def test_lightness_order_error_equals_comparing_all_pairs(images):
    def order(image):
        rows, columns = (np.round(np.linspace(0, n - 1, 100)).astype(int) for n in image.shape[:2])
        lightness = image.max(-1)[rows][:, columns].ravel()
        return lightness[:, None] >= lightness

    expected = each(lambda a, b: np.count_nonzero(order(a) ^ order(b)) / 1e4, *images)
    np.testing.assert_allclose(metrics.lightness_order_error(*images), expected, rtol=1e-6)


def test_entropy(images):
    def entropy(image):
        levels = reference.luma(image).round().astype(int)
        return scipy.stats.entropy(np.bincount(levels.ravel()), base=2)

    np.testing.assert_allclose(metrics.entropy(images[0]), each(entropy, images[0]), atol=2e-3)


@pytest.mark.parametrize("measure", [metrics.psnr, metrics.ssim, metrics.lightness_order_error])
def test_empty_batches_and_mismatches(measure):
    assert measure(torch.zeros(0, 3, 16, 16), torch.zeros(0, 3, 16, 16)).shape == (0,)
    with pytest.raises(ValueError, match="one shape"):
        measure(torch.zeros(3, 16, 16), torch.zeros(1, 16, 16))


def test_ssim_refuses_images_smaller_than_its_window():
    with pytest.raises(ValueError, match="11x11"):
        metrics.ssim(torch.zeros(3, 10, 16), torch.zeros(3, 10, 16))
