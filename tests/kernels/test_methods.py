"""Whole calls give through the kernels what they give through the definitions."""

import pytest
import torch
from torch.testing import assert_close

import lowlight_torch as ll
from tests.contract.subject import Subject, gradient, relative_error
from tests.kernels.cases import calls
from tests.scenes import scene

pytestmark = pytest.mark.usefixtures("_poisoned_memory")

CALLS = calls()
# The interpreter takes a tenth of a second for each level of each iteration.
BRIEF = {"bimef": {"iterations": 3}, "lime": {"iterations": 3}}


def defined(call, *arguments, **settings):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOWLIGHT_KERNELS", "off")
        return call(*arguments, **settings)


def levels_apart(first, second):
    return 255 * (first.cpu() - second.cpu()).abs().max()


@pytest.mark.parametrize("name", CALLS)
def test_a_call_is_within_a_tenth_of_a_level(name, device, used):
    size = (43, 46) if name == "mef_ssim" else (13, 18)
    image, settings = scene(2, 3, *size), BRIEF.get(name, {}) if device == "cpu" else {}
    found = CALLS[name](image.to(device), **settings)
    assert used
    is_rounded = name.startswith("8 bits") or (name in BRIEF and not settings)
    expected = defined(CALLS[name], image, **settings)
    assert found.shape == expected.shape
    assert levels_apart(found, expected) < (1.01 if is_rounded else 0.1)


def test_the_gradient_is_the_definitions(method, device, used):
    def call(x):
        return method(x, **BRIEF.get(method.name, {}))

    image = scene(1, 3, 7, 10)
    found = gradient(call, image.to(device))
    assert [name for name in used if name.endswith(("_transposed", "_backward"))]
    assert relative_error(found.cpu(), defined(gradient, call, image)) < 1e-3


@pytest.mark.parametrize(
    "name", ["auto_enhance", "bimef", "brightening", "two_exposure_fusion", "virtual_exposure"]
)
def test_settings_may_be_tensors_and_maps(name, device):
    method, image = Subject(name), scene(2, 3, 6, 7)
    settings = method.per_image(2)
    for key in (key for key, kind in method.ranges.items() if kind.local):
        settings[key] = settings[key].view(2, 1, 1, 1) * (0.8 + scene(2, 1, 3, 3))
    settings |= BRIEF.get(name, {})
    assert (
        levels_apart(method(image.to(device), **settings), defined(method, image, **settings)) < 0.1
    )


@pytest.mark.parametrize("name", ["brightening", "mertens_fusion"])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16, torch.float32])
def test_types_and_layouts_come_back_as_they_came(name, channels, dtype, device):
    white = 1 if dtype.is_floating_point else torch.iinfo(dtype).max
    image = (scene(2, channels, 3, 5) * white).contiguous(memory_format=torch.channels_last)
    call, image = Subject(name), image.to(dtype)
    found, expected = call(image.to(device)), defined(call, image)
    assert (found.dtype, found.shape, found.stride()) == (dtype, expected.shape, expected.stride())
    step = 1 if white > 1 else max(torch.finfo(dtype).eps, 1e-5)
    assert_close(found.cpu().double(), expected.double(), atol=step, rtol=0)
    assert (found.cpu().double() - expected.double()).mean().abs() < step / 5


def test_copies_of_one_exposure_fuse_to_exactly_that(device):
    image = scene(1, 3, 9, 12).to(device)
    assert torch.equal(ll.MertensFusion()([image, image, image]), image)
