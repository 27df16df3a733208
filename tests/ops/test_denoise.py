"""The noise estimate against the noise that was added, and the denoiser against clean photos."""

import pytest
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter
from torch.autograd import gradcheck
from torch.testing import assert_close

import lowlight_torch as ll
from tests.scenes import decibels, photo, read, scene

# The luma's share of noise that is independent in red, green and blue.
LUMA_SHARE = (0.299**2 + 0.587**2 + 0.114**2) ** 0.5


def with_noise(image, sigma):
    return image + sigma * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


def estimate(image):
    return ll.ops.estimate_noise(image).item()


@pytest.mark.parametrize("sigma", [1 / 255, 0.02, 0.1])
def test_estimate_of_pure_noise(sigma):
    grey = torch.full((3, 200, 300), 0.5)
    assert estimate(with_noise(grey[:1], sigma)) == pytest.approx(sigma, rel=0.04)
    assert estimate(with_noise(grey, sigma)) == pytest.approx(sigma * LUMA_SHARE, rel=0.04)


@pytest.mark.parametrize("name", ["rocket", "astronaut", "coffee"])
def test_estimate_sees_past_the_picture(name):
    assert estimate(photo(name)) < 2 / 255  # They have some grain of their own.
    assert estimate(with_noise(photo(name), 0.03)) == pytest.approx(0.03 * LUMA_SHARE, rel=0.15)


@pytest.mark.parametrize("level", [0.0, 114 / 255, 1.0])
def test_estimate_ignores_bars_and_clipped_regions(level):
    noisy = with_noise(photo("rocket", 2), 0.02)
    boxed = F.pad(noisy, (13, 14, 101, 98), value=level)
    assert estimate(boxed) == pytest.approx(estimate(noisy), rel=0.1)


@pytest.mark.parametrize("spread", [0.7, 1.0, 1.3])
def test_estimate_reads_noise_that_neighbours_share(spread):
    grain = torch.tensor(gaussian_filter(with_noise(torch.zeros(1, 256, 256), 0.05), spread))
    assert 0.8 < estimate(0.5 + grain) / grain.std() < 1.7


def test_estimate_ignores_crushed_blacks():
    image = torch.full((1, 128, 128), 0.1)
    image[:, 64:] = -0.01
    assert estimate(with_noise(image, 0.01).clamp_min(0)) == pytest.approx(0.01, rel=0.1)


def test_clean_shapes_have_no_noise():
    image = torch.zeros(3, 200, 200)
    image[:, 50:130, 70:150] = 1
    assert estimate(image) < 1 / 255


@pytest.mark.parametrize("name", ["astronaut", "coffee"])
@pytest.mark.parametrize("sigma", [0.03, 0.1])
def test_beats_the_best_gaussian_blur(name, sigma):
    clean = photo(name)[:, 50:306, 100:356]
    noisy = with_noise(clean, sigma)
    blurred = (torch.tensor(gaussian_filter(noisy, (0, s, s))) for s in (0.4, 0.6, 0.8, 1.1, 1.5))
    assert decibels(ll.ops.denoise(noisy), clean) > 1 + max(decibels(x, clean) for x in blurred)


@pytest.mark.parametrize("right", [(0.6, 0.6, 0.6), (0.6, 0.147, 0.3)], ids=["luma", "colour only"])
def test_edges_stay_sharp(right):
    clean = torch.full((3, 64, 64), 0.3)
    clean[..., 32:] = torch.tensor(right)[:, None, None]
    profile = (ll.ops.denoise(with_noise(clean, 0.005)) - clean).mean(-2)
    assert profile.abs().max() < 0.1 * 0.3  # A tenth of the step; a blur would leave a third.


def test_texture_above_the_noise_stays():
    weave = 0.03 * (torch.arange(64) * 2.0).sin() * (torch.arange(64) * 1.7).sin()[:, None]
    kept = ll.ops.denoise(with_noise(0.5 + weave[None], 0.005), 0.005) - 0.5
    assert (kept * weave).sum() / weave.square().sum() > 0.85


@pytest.mark.parametrize(("cameras", "least"), [("cc", 3.0), ("polyu", 1.7)])
def test_real_cameras(data, cameras, least):
    gains = []
    for path in sorted((data / "noise/noisy").glob(f"{cameras}-*")):
        noisy, clean = read(path) / 255, read(data / "noise/clean" / path.name)
        gains.append(decibels(ll.ops.denoise(noisy), clean) - decibels(noisy, clean))
    assert sum(gains) / len(gains) > least


def test_colour_noise_goes_most_and_the_mean_stays():
    clean = torch.tensor([0.5, 0.3, 0.2])[:, None, None].expand(3, 128, 128)
    left = ll.ops.denoise(with_noise(clean, 0.02)) - clean
    luma_left = ll.ops.luma(left).std() / (0.02 * LUMA_SHARE)
    colour_left = (left[0] - left[2]).std() / (0.02 * 2**0.5)
    assert colour_left < luma_left < 0.3
    assert left.mean((-2, -1)).abs().max() < 5e-4


def test_each_image_has_its_own_noise_and_zero_changes_nothing():
    images = with_noise(scene(2, 3, 21, 30), 0.02)
    original = images.clone()
    result = ll.ops.denoise(images, torch.tensor([0.0, 0.05]).view(2, 1, 1, 1))
    assert_close(result[0], images[0])
    assert_close(result[1], ll.ops.denoise(images[1], 0.05))
    assert_close(ll.ops.denoise(images)[1], ll.ops.denoise(images[1]))
    assert torch.equal(images, original)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_map_of_the_noise_smooths_each_part_by_its_own(channels):
    image = with_noise(scene(channels, 20, 141), 0.02)
    noise = torch.zeros(1, 20, 141).index_fill(-1, torch.arange(80), 0.03)
    result = ll.ops.denoise(image, noise)
    assert_close(result[..., :40], ll.ops.denoise(image, 0.03)[..., :40])
    assert_close(result[..., 80:], image[..., 80:])


def test_grey_equals_the_same_picture_in_rgb():
    grey = scene(1, 24, 31)
    assert_close(ll.ops.denoise(grey.expand(3, -1, -1)), ll.ops.denoise(grey).expand(3, -1, -1))


@pytest.mark.parametrize(
    "shape", [(3, 1, 1), (1, 2, 9), (3, 5, 5), (3, 40, 4), (0, 3, 9, 9), (2, 2, 3, 13, 6)]
)
def test_any_shape(shape):
    image = torch.rand(shape)
    result = ll.ops.denoise(image)
    assert result.shape == shape
    assert result.isfinite().all()
    assert ll.ops.estimate_noise(image).shape == (*shape[:-3], 1, 1, 1)


def test_gradients():
    torch.manual_seed(0)
    image = scene(3, 21, 22, dtype=torch.float64).requires_grad_()
    noise = torch.tensor(0.02, dtype=torch.float64, requires_grad=True)
    assert gradcheck(ll.ops.estimate_noise, image, fast_mode=True)
    assert gradcheck(ll.ops.denoise, (image, noise), fast_mode=True)


def test_it_serves_illumination_fusion():
    dark = photo("coffee", 2) / 6
    noisy, wanted = with_noise(dark, 0.008).clamp(0, 1), ll.IlluminationFusion()(dark)
    plain, helped = (ll.IlluminationFusion(denoiser=f)(noisy) for f in (None, ll.ops.denoise))
    assert decibels(helped, wanted) > decibels(plain, wanted) + 1
