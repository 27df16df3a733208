"""What CUDA needs of the augmentations. Their draws are real, and the images have no values."""

import pytest
import torch
from torch import nn
from torchvision import tv_tensors

import lowlight_torch as ll
from tests.devices import Recorder
from tests.scenes import scene

METHODS = ["brightening", "bimef"]
RANDOM = {
    "darken some": lambda framework: framework.RandomLowLight(bits=8),
    "darken all": lambda framework: framework.RandomLowLight(p=1),
    "night": lambda framework: framework.RandomNight(),
    "enhance some": lambda framework: framework.RandomEnhance(METHODS, p=0.7),
    "enhance all": lambda framework: framework.RandomEnhance(METHODS[:1], p=1),
}


def faults(augment, dtype, wrap=lambda images: images):
    torch.manual_seed(0)
    images = torch.empty(8, 2, 3, 6, 7, dtype=dtype, device="meta")
    images.requires_grad_(dtype.is_floating_point)
    given = wrap(images)
    with Recorder() as recorder:
        result = augment(given)
        if images.requires_grad:
            result.sum().backward()
    assert (result.shape, result.dtype, result.device) == (given.shape, dtype, images.device)
    assert recorder.kernels > 40, "every image was skipped"
    return recorder.faults


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8, torch.uint16], ids=str)
@pytest.mark.parametrize("name", RANDOM)
def test_a_transform_neither_fails_nor_waits(name, dtype):
    assert faults(RANDOM[name](ll.transforms), dtype) == set()


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint16], ids=str)
def test_sharing_estimates_neither_fails_nor_waits(dtype):
    for transform in (
        ll.transforms.Enhance(ll.Brightening()),
        ll.transforms.RandomEnhance(METHODS),
    ):
        assert faults(transform, dtype, tv_tensors.Video) == set()


@pytest.mark.parametrize("name", RANDOM)
def test_a_kornia_augmentation_neither_fails_nor_waits(name, monkeypatch):
    # The meta device has no generator of its own, and takes the CPU's.
    generator = torch.Generator()
    monkeypatch.setattr(torch, "Generator", lambda device: generator)
    module = RANDOM[name](ll.augmentation)

    def augment(images):
        # Not `forward`, where kornia copies its gate without waiting only if the device is CUDA.
        return module.apply_transform(images, module.forward_parameters(images.shape), {})

    assert faults(augment, torch.float32, lambda images: images.flatten(0, 1)) == set()


def test_a_module_gets_its_strength_on_the_device_of_the_images():
    class Dim(nn.Module):
        def forward(self, images, strength):
            assert strength.device == images.device
            return images * strength.view(-1, 1, 1, 1)

    assert ll.transforms.RandomEnhance([Dim()], p=1)(torch.empty(4, 3, 2, 2, device="meta")).is_meta


@pytest.mark.gpu
@pytest.mark.filterwarnings("ignore:Synchronization debug mode is a prototype")
@pytest.mark.parametrize("dtype", [torch.float32, torch.uint16], ids=str)
def test_cuda_agrees_with_the_cpu_and_never_waits(dtype):
    white = 65535 if dtype == torch.uint16 else 1
    images = (scene(8, 3, 24, 32) * white).to(dtype)
    augment = nn.Sequential(
        ll.transforms.RandomLowLight(stops=1, electrons=None, validate_args=False),
        ll.transforms.RandomEnhance(METHODS, validate_args=False),
    )
    torch.manual_seed(0)
    expected, on_device = augment(images), images.cuda()
    torch.manual_seed(0)
    torch.cuda.set_sync_debug_mode("error")
    try:
        result = augment(on_device)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.testing.assert_close(result.cpu().float(), expected.float(), atol=2e-3 * white, rtol=0)
