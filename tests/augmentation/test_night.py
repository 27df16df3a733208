"""Each step of `RandomNight` alone, against an independent implementation."""

import io

import pytest
import scipy.ndimage
import torch
from kornia.color import rgb_to_linear_rgb
from PIL import Image
from torch.testing import assert_close
from torchvision import tv_tensors

import lowlight_torch as ll
from lowlight_torch._augment import jpeg
from tests.contract.frames import compressed, hard_frames
from tests.scenes import decibels, photo, scene

NEUTRAL = dict.fromkeys(("stops", "unevenness", "cast", "warmth", "lamps", "blur"), 0)
NEUTRAL |= {"denoising": 0, "saturation": 1, "contrast": 1, "crush": 0}
NEUTRAL |= {"electrons": None, "quality": None, "p": 1}


def only(image, **steps):
    return ll.transforms.RandomNight(**NEUTRAL | steps)(image)


def test_with_every_step_off_nothing_changes():
    image = scene(2, 3, 9, 11)
    assert_close(only(image), image)


def test_light_is_taken_and_tinted_in_linear_light():
    image = scene(3, 9, 11)
    gains = rgb_to_linear_rgb(only(image, stops=2, warmth=0.5)) / rgb_to_linear_rgb(image)
    assert_close(gains.log2().mean((1, 2)), torch.tensor([-1.5, -2, -2.5]), atol=1e-3, rtol=0)


def test_lamps_stay_bright_and_the_rest_does_not():
    image = torch.tensor([0.2, 0.5, 1.0]).expand(3, 1, 3)
    result = only(image, stops=4, lamps=1)
    assert_close(result[..., :2], only(image, stops=4)[..., :2])
    assert_close(result[..., 2], image[..., 2])


@pytest.mark.parametrize("size", [(20, 31), (2, 3)])
def test_blur_is_a_gaussian_in_linear_light(size):
    image = scene(3, *size, dtype=torch.float64)
    expected = scipy.ndimage.gaussian_filter(
        rgb_to_linear_rgb(image).numpy(), (0, 1.2, 1.2), mode="mirror", radius=3
    )
    result = rgb_to_linear_rgb(only(image, blur=1.2))
    assert_close(result, torch.from_numpy(expected), atol=1e-6, rtol=0)


def test_denoising_lowers_the_noise_and_its_opposite_sharpens():
    torch.manual_seed(0)
    grey = torch.full((3, 64, 64), 0.3)
    less, plain, more = (only(grey, electrons=2000, denoising=x).std() for x in (1, 0, -1))
    assert less / plain == pytest.approx(70 / 256, rel=0.1)  # the binomial taps' own norm
    assert more / plain == pytest.approx(1.87, rel=0.05)


def test_the_tone_curve():
    ramp = torch.linspace(0, 1, 401, dtype=torch.float64).expand(1, 1, -1)
    crushed, clipped = only(ramp, crush=0.1), ((ramp - 0.1) / 0.9).relu()
    assert_close(crushed[..., 160:], clipped[..., 160:], atol=0.004, rtol=0)
    assert 0 < crushed[..., 12] < 0.002
    curve = only(ramp, contrast=1.5).flatten()
    assert curve[[0, 100, 400]].tolist() == pytest.approx([0, 0.25, 1], abs=1e-6)
    assert (curve[101] - curve[99]) * 200 == pytest.approx(1.5, abs=0.01)
    assert curve.diff().min() > 0


@pytest.mark.parametrize("quality", [20, 50, 90])
@pytest.mark.parametrize("size", [(192, 288), (187, 283)])
def test_compression_is_that_of_libjpeg(quality, size):
    image = photo("coffee", 2)[:, : size[0], : size[1]]
    theirs = compressed(image, quality)
    assert decibels(only(image, quality=quality), theirs) > decibels(image, theirs) + 7


def test_the_tables_are_libjpegs_at_every_quality():
    ours = jpeg._quantizer_steps(torch.arange(1, 101).view(-1, 1, 1, 1))
    for quality, tables in enumerate(ours.flatten(2).tolist(), 1):
        Image.new("RGB", (8, 8)).save(file := io.BytesIO(), "JPEG", quality=quality)
        with Image.open(file) as image:
            assert tables == [list(image.quantization[index]) for index in (0, 1)], quality


def test_gradients_are_exact_without_rounding_and_pass_straight_through_it():
    def night(image, **settings):
        torch.manual_seed(0)
        return ll.transforms.RandomNight(stops=1, crush=0, p=1, **settings)(image)

    image = (0.3 + scene(2, 3, 6, 7, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: night(x, quality=None), image, fast_mode=True)
    grey = (0.3 + scene(1, 16, 24) / 2).requires_grad_()
    (gradient,) = torch.autograd.grad(only(grey, quality=30).sum(), grey)
    assert_close(gradient, torch.ones_like(grey), atol=1e-3, rtol=0)


def test_hard_frames_get_moderate_gradients():
    torch.manual_seed(0)
    frames = torch.stack(list(hard_frames().values()) * 4).requires_grad_()
    result = ll.transforms.RandomNight(p=1)(frames)
    assert 0 <= result.min() < result.max() <= 1
    assert torch.autograd.grad(result.sum(), frames)[0].abs().max() < 200


@pytest.mark.parametrize("size", [(1, 1), (1, 40), (17, 2)])
def test_any_size(size):
    assert ll.transforms.RandomNight(p=1)(scene(2, 3, *size)).shape == (2, 3, *size)


def test_the_frames_of_a_video_share_all_but_their_noise():
    torch.manual_seed(0)
    videos = tv_tensors.Video(photo("coffee", 8).repeat(2, 3, 1, 1, 1))
    clean = ll.transforms.RandomNight(electrons=None, p=1)(videos)
    assert_close(clean[:, 0], clean[:, 2])
    assert not torch.allclose(clean[0], clean[1], atol=0.01)
    noisy = ll.transforms.RandomNight(p=1)(videos)
    assert not torch.equal(noisy[:, 0], noisy[:, 2])


def test_it_is_about_as_dark_as_objects_in_real_night_photos(data):
    torch.manual_seed(0)
    photos = torch.stack(
        [ll.io.read_image(path).expand(3, -1, -1) for path in sorted(data.glob("imagenet/1*.jpg"))]
    )
    levels = ll.transforms.RandomNight(p=1)(photos[..., ::3, ::3]).float().mean((1, 2, 3))
    low, high = levels.quantile(torch.tensor([0.1, 0.9])).tolist()
    assert (low, high) == pytest.approx((11, 69), rel=0.4)
