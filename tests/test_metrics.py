import numpy as np
import pytest
import scipy.stats
import skimage.metrics
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from lowlight_torch import metrics
from tests import reference
from tests.devices import CUDA_TRAPS, Recorder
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


@pytest.mark.parametrize("shape", [(1, 11, 11), (3, 12, 40), (3, 700, 650)])
def test_ssim_of_bright_flat_and_barred_images_of_any_size(shape):
    first, second = 1 - scene(*shape) / 50, 1 - scene(*shape, seed=1) / 10
    first[..., :3, :] = second[..., :2, :] = 0
    expected = skimage.metrics.structural_similarity(
        *(image.double().numpy() for image in (first, second)),
        channel_axis=0,
        data_range=1,
        gaussian_weights=True,
        use_sample_covariance=False,
    )
    assert metrics.ssim(first, second).item() == pytest.approx(expected, abs=1e-4)
    with torch.autocast("cpu"):
        assert metrics.ssim(first, second).item() == pytest.approx(expected, abs=1e-4)


def test_the_gradient_of_ssim_is_exact_and_can_be_deterministic():
    images = [scene(2, 1, 12, 14, seed=s, dtype=torch.float64).requires_grad_() for s in (0, 1)]
    assert torch.autograd.gradcheck(metrics.ssim, images, fast_mode=True)
    with Recorder() as recorder:
        metrics.ssim(*images).sum().backward()
    assert [name for name in recorder.names if name.startswith(CUDA_TRAPS)] == []


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint16], ids=str)
@pytest.mark.parametrize("name", metrics.__all__)
def test_a_metric_neither_fails_nor_waits_on_cuda(name, dtype):
    with FakeTensorMode(allow_non_fake_inputs=True):
        image = torch.empty(2, 3, 19, 22, dtype=dtype, device="meta")
        image.requires_grad_(dtype.is_floating_point)
        with Recorder() as recorder:
            scores = getattr(metrics, name)(*[image] * (1 if name == "entropy" else 2))
            if scores.requires_grad:
                scores.sum().backward()
    assert scores.shape == (2,)
    assert recorder.faults == set()
    assert recorder.devices == {"meta"}
