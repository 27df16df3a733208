"""Shapes, types and bad input."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from tests.contract.subject import Subject, gradient, relative_error
from tests.devices import use_narrow_strips
from tests.scenes import scene


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (7, 1), (2, 2), (5, 8), (37, 23)])
def test_any_size(method, size):
    image = scene(2, 3, *size)
    result = method(image)
    assert result.shape == image.shape
    assert 0 <= result.min() <= result.max() <= 1
    assert gradient(method, image).isfinite().all()


@pytest.mark.parametrize("leading", [(0,), (2, 0)])
def test_an_empty_batch(method, leading):
    image = torch.zeros(*leading, 3, 9, 8)
    assert method(image).shape == gradient(method, image).shape == image.shape


def test_images_are_independent_under_any_leading_dimensions(method):
    images = scene(2, 2, 3, 19, 22, dtype=torch.float64)
    images[0, 1], images[1, 0] = images[0, 1] / 20, images[1, 0].sqrt()
    results, gradients = method(images), gradient(method, images)
    for index in np.ndindex(2, 2):
        assert_close(results[index], method(images[index]))
        assert relative_error(gradients[index], gradient(method, images[index])) < 1e-6


def test_a_nan_image_spoils_no_other(method):
    images = scene(2, 3, 19, 22)
    expected = method(images)[0]
    images[1, :, 4] = torch.nan
    assert_close(method(images, validate_args=False)[0], expected)


@pytest.mark.parametrize("height", [150, 601])
def test_working_in_strips_changes_nothing(method, height, monkeypatch):
    image = scene(2, 3, height, 34, dtype=torch.float64)
    expected, expected_gradient = method(image), gradient(method, image)
    use_narrow_strips(monkeypatch)
    assert_close(method(image), expected, atol=1e-9, rtol=0)
    assert_close(gradient(method, image), expected_gradient)


def test_grey_equals_the_same_picture_in_rgb(method):
    grey = scene(2, 1, 19, 22)
    assert_close(method(grey).expand(-1, 3, -1, -1), method(grey.repeat(1, 3, 1, 1)))


@pytest.mark.parametrize(("dtype", "white"), [(torch.uint8, 255), (torch.uint16, 65535)])
def test_integers_are_rounded_and_never_wrapped(method, dtype, white):
    image = (scene(2, 3, 19, 22) * 3).clamp(max=1)
    arguments = [(x * white).round() for x in method.arguments(image)]
    result = method.function(*(x.to(dtype) for x in arguments))
    assert result.dtype == dtype
    expected = method.function(*(x / white for x in arguments)) * white
    assert (result.float() - expected).abs().max() <= 0.5


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types_compute_in_float32(method, dtype):
    image = scene(2, 3, 19, 22)
    image[0, :, :6] = 0
    arguments = [x.to(dtype) for x in method.arguments(image)]
    expected = method.function(*(x.float() for x in arguments)).to(dtype)
    assert torch.equal(method.function(*arguments), expected)
    assert gradient(method, image.to(dtype)).isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_changes_nothing_even_around_backward(method, dtype):
    image = scene(2, 3, 160, 22)
    with torch.autocast("cpu", dtype=dtype):
        result, cast_gradient = method(image), gradient(method, image)
    assert torch.equal(result, method(image))
    assert torch.equal(cast_gradient, gradient(method, image))


def test_float64_keeps_its_precision(method):
    image = scene(3, 19, 22, dtype=torch.float64)
    assert 0 < (method(image * (1 + 1e-11)) - method(image)).abs().max() < 1e-8
    assert_close(method(image.float()).double(), method(image), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x,
        lambda x: x.contiguous(memory_format=torch.channels_last),
        lambda x: x.mT[..., ::2, 1:],
        lambda x: x[:1, :1].expand(2, 3, -1, -1),
    ],
    ids=["contiguous", "channels_last", "strided", "expanded"],
)
def test_the_input_is_never_modified_whatever_its_strides(method, view):
    image = view(scene(2, 3, 19, 22))
    before = image.contiguous().clone()
    result = method.function(*method.repeated(image))
    assert_close(result, method.function(*method.repeated(before)))
    result.zero_()
    assert torch.equal(image, before)


def test_channels_last_stays_channels_last():
    image = scene(2, 3, 19, 22).contiguous(memory_format=torch.channels_last)
    assert Subject("bimef")(image).is_contiguous(memory_format=torch.channels_last)


def test_overshoot_is_clamped(method):
    image = scene(2, 3, 19, 22)
    image[0, 0, 0, :2] = torch.tensor([-0.5, 1.5])
    expected = method.function(*method.repeated(image.clamp(0, 1)))
    assert torch.equal(method.function(*method.repeated(image)), expected)


@pytest.mark.parametrize(
    ("image", "error", "message"),
    [
        (torch.zeros(8, 9, 3), ValueError, "channels last"),
        (torch.zeros(4, 8, 9), ValueError, "RGBA"),
        (torch.zeros(8, 9), ValueError, "channel dimension"),
        (torch.zeros(3, 0, 9), ValueError, "no pixels"),
        (scene(3, 8, 9) * 255, ValueError, "divide by 255"),
        (scene(3, 8, 9) * 4 - 2, ValueError, "normalised"),
        (torch.tensor([[[0.5, torch.nan]]]), ValueError, "NaN"),
        (torch.tensor([[[0.5, torch.inf]]]), ValueError, "infinity"),
        (torch.zeros(3, 8, 9, dtype=torch.int64), TypeError, "int64"),
        (torch.zeros(3, 8, 9, dtype=torch.int16), TypeError, "int16; divide it .* 1023 for 10"),
        (torch.zeros(3, 8, 9).to_sparse(), TypeError, "to_dense"),
        (np.zeros((8, 9, 3)), TypeError, "from_numpy"),
        (Image.new("RGB", (9, 8)), TypeError, "pil_to_tensor"),
    ],
)
def test_bad_input_is_explained(method, image, error, message):
    with pytest.raises(error, match=message):
        method.function(*method.repeated(image))


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("layout", [torch.strided, torch.jagged])
def test_a_nested_tensor_is_explained(method, layout):
    images = torch.nested.nested_tensor([scene(3, 8, 9), scene(3, 6, 9)], layout=layout)
    with pytest.raises(TypeError, match="pad the images to one size"):
        method.function(*method.repeated(images))


def test_mismatched_exposures_are_explained():
    image, fuse = scene(3, 8, 9), Subject("mertens_fusion").function
    for bracket, message in [
        ([image, image[:, 1:]], "one shape"),
        ([image, image.double()], "one dtype"),
        ([image, image * torch.nan], "NaN"),
        ([], "at least one"),
        (image, "stack the exposures"),
    ]:
        with pytest.raises(ValueError, match=message):
            fuse(bracket)
