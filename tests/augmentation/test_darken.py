import numpy as np
import pytest
import torch
from kornia.color import linear_rgb_to_rgb, rgb_to_linear_rgb
from torch._subclasses.fake_tensor import FakeTensorMode

from benchmarks.darkening import compare
from lowlight_torch.functional import darken
from tests.scenes import photo, scene


def stops_lost(dark, image):
    return (rgb_to_linear_rgb(image) / rgb_to_linear_rgb(dark)).log2()


def test_each_image_loses_its_own_stops_in_linear_light():
    images, stops = scene(3, 3, 9, 11), torch.tensor([0.0, 2.5, 7.0])
    expected = linear_rgb_to_rgb(rgb_to_linear_rgb(images) / 2 ** stops.view(3, 1, 1, 1))
    dark = darken(images, stops=stops, electrons=None)
    torch.testing.assert_close(dark, expected, atol=1e-5, rtol=0)


def test_cast_and_shading_are_in_stops():
    images, shading = scene(2, 3, 9, 11), torch.rand(2, 9, 11)
    dark = darken(images, stops=2, red_cast=1, blue_cast=-0.5, shading=shading, electrons=None)
    expected = torch.tensor([1, 2, 2.5]).view(3, 1, 1) + shading[:, None]
    torch.testing.assert_close(stops_lost(dark, images), expected, atol=2e-3, rtol=0)


def test_a_small_shading_map_is_spread_smoothly():
    image = torch.full((3, 4, 200), 0.8)
    dark = darken(image, stops=1, shading=torch.tensor([[0.0, 2.0]]), electrons=None)
    lost = stops_lost(dark, image)[0, 0]
    assert lost[[50, 100, 150]].tolist() == pytest.approx([1, 2, 3], abs=0.02)
    assert lost.diff().abs().max() < 0.05


@pytest.mark.parametrize("channels", [3, 1])
@pytest.mark.parametrize("level", [0.6, 1.0])
def test_noise_matches_counted_electrons(level, channels):
    torch.manual_seed(0)
    image, random = torch.full((channels, 300, 300), level), np.random.default_rng(0)
    dark = darken(image, stops=5, electrons=4000, read_noise=3).expand(3, -1, -1)
    counted = random.poisson(rgb_to_linear_rgb(image.expand(3, -1, -1)).numpy() * 4000 / 32)
    counted = counted + random.normal(0, 3, counted.shape)
    ours = rgb_to_linear_rgb(dark) * 4000
    assert ours.mean() == pytest.approx(counted.mean(), rel=0.005)
    assert ours.std() == pytest.approx(counted.std(), rel=0.015)


def test_noise_follows_the_seed_or_the_given_sample():
    images = scene(1, 3, 8, 8).expand(2, -1, -1, -1)
    torch.manual_seed(0)
    first, second = darken(images), darken(images)
    torch.manual_seed(0)
    assert torch.equal(darken(images), first)
    assert not torch.equal(first, second)
    assert not torch.equal(*first)
    torch.testing.assert_close(*darken(images, noise_sample=torch.randn(3, 8, 8)))


@pytest.mark.parametrize("channels", [3, 1])
def test_rounding_passes_the_gradient_straight_through(channels):
    image = scene(channels, 9, 11).requires_grad_()
    settings = {"stops": 1, "red_cast": 0.5, "noise_sample": torch.randn(channels, 9, 11)}
    smooth, rounded = darken(image, **settings), darken(image, bits=5, **settings)
    torch.testing.assert_close(rounded, (smooth * 31).round() / 31)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), image) for x in (smooth, rounded)))


def test_gradients_of_the_image_and_of_every_setting():
    torch.manual_seed(0)
    values = {"stops": 2, "red_cast": 0.3, "blue_cast": -0.2, "electrons": 900, "read_noise": 2}
    inputs = {name: value * torch.tensor([1.0, 1.2]).double() for name, value in values.items()}
    inputs["image"] = scene(2, 3, 3, 4, dtype=torch.float64) + 0.2
    inputs["shading"] = torch.rand(2, 2, 2).double()
    inputs["noise_sample"] = torch.randn(2, 3, 3, 4).double()
    assert torch.autograd.gradcheck(
        lambda *args: darken(**dict(zip(inputs, args, strict=True))),
        [value.requires_grad_() for value in inputs.values()],
    )


@pytest.mark.parametrize("read_noise", [0.0, 2.0])
@pytest.mark.parametrize("level", [0.0, 1e-7, 1e-4, 1.0])
def test_gradients_are_bounded_at_black_and_white(level, read_noise):
    torch.manual_seed(0)
    image = torch.full((3, 32, 32), level, requires_grad=True)
    read_noise = torch.tensor(read_noise, requires_grad=True)
    darken(image, stops=0, read_noise=read_noise, bits=8).sum().backward()
    assert image.grad.abs().max() < 100
    assert read_noise.grad.isfinite()


@pytest.mark.parametrize(
    ("dtype", "white"),
    [(torch.uint8, 255), (torch.uint16, 65535), (torch.float16, 1), (torch.bfloat16, 1)],
)
def test_types_are_kept_and_computed_in_float32(dtype, white):
    image = (photo(step=16) * white).to(dtype)
    settings = {"electrons": 1e5, "noise_sample": torch.randn(image.shape)}
    dark = darken(image, **settings)
    assert dark.dtype == dtype
    expected = darken(image.float() / white, **settings)
    torch.testing.assert_close(dark.float() / white, expected, atol=0.51 / 255, rtol=0)


@pytest.mark.parametrize("shape", [(0, 3, 4, 5), (1, 1, 1), (2, 3, 3, 1, 7)])
def test_shapes_are_kept(shape):
    assert darken(torch.rand(shape), shading=torch.rand(3, 3), bits=8).shape == shape


def test_nothing_is_read_back_or_left_on_the_cpu():
    with FakeTensorMode(allow_non_fake_inputs=True):
        image = torch.rand(2, 3, 8, 8, device="meta", requires_grad=True)
        darken(image, shading=torch.rand(2, 3, 3, device="meta"), bits=8).sum().backward()
    assert image.grad.device.type == "meta"


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"stops": -1}, ValueError, "stops must lie in"),
        ({"electrons": 0}, ValueError, "electrons must lie in"),
        ({"bits": 17}, ValueError, "at most 16"),
        ({"bits": 8.0}, TypeError, "bits must be an int"),
        ({"shading": 0.5}, TypeError, "shading must be a float tensor"),
        ({"shading": torch.ones(3)}, ValueError, r"\(..., h, w\)"),
        ({"shading": torch.ones(5, 3, 3)}, ValueError, "shading must broadcast"),
        ({"noise_sample": torch.ones(3, 3)}, ValueError, "noise_sample must broadcast"),
    ],
)
def test_bad_settings_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        darken(scene(2, 3, 4, 4), **settings)


def test_the_default_draws_look_like_real_dark_photos(data):
    torch.manual_seed(0)
    measures = compare(data / "lol-train", draws=1)
    for name in ("mean level, of 255", "noise in flat regions, levels"):
        real, simulated = measures[name]
        assert simulated.median() == pytest.approx(real.median(), rel=0.25), name
