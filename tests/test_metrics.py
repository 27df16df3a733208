import numpy as np
import pytest
import scipy.stats
import skimage.color
import skimage.metrics
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from lowlight_torch import metrics
from tests import reference
from tests.contract.frames import hard_frames
from tests.devices import CUDA_TRAPS, Recorder
from tests.scenes import read, scene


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


def test_delta_e_of_each_pixel():
    torch.manual_seed(0)
    first, second = torch.rand(2, 3000, 3, 1, 1)
    second[:1000] = (first[:1000] + torch.randn(1000, 3, 1, 1) / 50).clamp(0, 1)
    first[-100:], second[-20:] = first[-100:, :1].round(decimals=1), 0
    labs = [skimage.color.rgb2lab(x.flatten(1).double().numpy()) for x in (first, second)]
    errors = np.abs(metrics.delta_e(first, second).numpy() - skimage.color.deltaE_ciede2000(*labs))
    # The formula jumps where two hues are opposite, so the last digit of a matrix decides there.
    hues = [np.arctan2(lab[:, 2], lab[:, 1]) for lab in labs]
    errors[np.abs(np.abs(hues[0] - hues[1]) - np.pi) < 0.002] = 0
    assert errors[:-100].max() < 0.02
    assert errors.max() < 0.2  # scikit-image's greys have a little chroma, and so a hue.
    assert metrics.delta_e(first, first).max() < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tint", [0, 1e-6, 1e-5, 1e-4, 1e-3])
def test_the_slope_of_delta_e_is_moderate_near_grey(tint, dtype):
    def steepest(images):
        images = images.clamp(0, 1).requires_grad_()
        scores = metrics.delta_e(images, others) + metrics.delta_e(others, images)
        return torch.autograd.grad(scores.sum(), images)[0].abs().max()

    torch.manual_seed(0)
    others, greys = torch.rand(2, 4000, 3, 1, 1, dtype=dtype)
    greys, hues = greys[:, :1], torch.randn_like(others)
    assert steepest(greys + tint * hues) < 20 * steepest(greys + hues.sign() * 4 / 255)


def exposures_of(image):
    return [(image * gain).clamp(0, 1).mul(255).round() / 255 for gain in (0.5, 2, 8)]


@pytest.mark.parametrize("name", ["black", "black bars", "blown-out sky", "low-quality JPEG"])
def test_mef_ssim_equals_scoring_each_window(name):
    bracket = exposures_of(hard_frames()[name])
    fused = (bracket[0] + bracket[2]) / 2 * (1 - scene(3, 45, 64) / 10)
    expected = reference.mef_ssim(reference.to_array(fused), map(reference.to_array, bracket))
    assert metrics.mef_ssim(fused, bracket).item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("name", "score"), [("Arno", 0.9689), ("Cave", 0.9529), ("House", 0.9576)])
def test_mef_ssim_agrees_with_its_authors_program(data, name, score):
    fused, *pair = (read(data / "pairs" / name / f"{x}.png") for x in ("yang2018", "under", "over"))
    assert metrics.mef_ssim(fused, pair).item() == pytest.approx(score, abs=0.001)


def test_mef_ssim_scores_each_image_of_a_batch_alone():
    fused = scene(2, 2, 1, 41, 43)
    brackets = torch.stack(exposures_of(fused), -4)
    alone = list(map(metrics.mef_ssim, fused.flatten(0, 1), brackets.flatten(0, 1)))
    torch.testing.assert_close(metrics.mef_ssim(fused, brackets), torch.stack(alone).view(2, 2))
    assert metrics.mef_ssim(fused[:0], brackets[:0]).shape == (0, 2)
    assert 0 <= metrics.mef_ssim(1 - fused, brackets).max() < 0.01


@pytest.mark.parametrize(
    ("image", "bracket", "message"),
    [
        (torch.zeros(3, 40, 50), torch.zeros(2, 3, 40, 50), "41x41"),
        (torch.zeros(2, 3, 50, 50), torch.zeros(3, 50, 50), "fused image comes first"),
        (torch.zeros(3, 50, 50), torch.zeros(2, 3, 50, 51), "one shape"),
        (torch.zeros(3, 50, 50), [], "at least one exposure"),
    ],
)
def test_mef_ssim_says_what_is_wrong(image, bracket, message):
    with pytest.raises(ValueError, match=message):
        metrics.mef_ssim(image, bracket)


@pytest.mark.parametrize("measure", [metrics.delta_e, lambda x, y: metrics.mef_ssim(x, [y, y * y])])
def test_gradients_are_exact_and_finite_on_the_hard_frames(measure):
    images = [scene(3, 41, 42, seed=s, dtype=torch.float64).requires_grad_() for s in (0, 1)]
    assert torch.autograd.gradcheck(lambda x, y: measure(x + y, y), images, fast_mode=True)
    frames = torch.stack(list(hard_frames().values())).requires_grad_()
    for other in (frames, frames.roll(1, 0)):
        assert torch.autograd.grad(measure(frames, other).sum(), frames)[0].isfinite().all()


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


@pytest.mark.parametrize(
    "measure", [metrics.psnr, metrics.ssim, metrics.delta_e, metrics.lightness_order_error]
)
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
        image = torch.empty(2, 3, 43, 46, dtype=dtype, device="meta")
        image.requires_grad_(dtype.is_floating_point)
        with Recorder() as recorder:
            others = {"entropy": [], "mef_ssim": [[image, image]]}.get(name, [image])
            scores = getattr(metrics, name)(image, *others)
            if scores.requires_grad:
                scores.sum().backward()
    assert scores.shape == (2,)
    assert recorder.faults == set()
    assert recorder.devices == {"meta"}
