import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torchvision import tv_tensors
from torchvision.transforms import v2

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch.transforms import Enhance, RandomEnhance, RandomLowLight, RandomNight
from tests.contract.subject import Subject
from tests.scenes import scene


@pytest.fixture(params=["low light", "night", "random enhance", "enhance"])
def transform(request):
    return {
        "low light": RandomLowLight(electrons=None, stops=(1, 3), p=1),
        "night": RandomNight(electrons=None, stops=(1, 3), p=1),
        "random enhance": RandomEnhance(p=1),
        "enhance": Enhance(ll.BIMEF()),
    }[request.param]


def seeded(transform, *inputs):
    torch.manual_seed(0)
    return transform(*inputs)


def eight_bit(*shape):
    return (scene(*shape) * 255).to(torch.uint8)


def test_every_kind_of_image_keeps_its_type_and_gets_the_same_pixels(transform):
    pixels = eight_bit(3, 12, 16)
    expected = seeded(transform, pixels)
    assert type(expected) is torch.Tensor
    assert expected.dtype == torch.uint8
    assert not torch.equal(expected, pixels)
    for image in (tv_tensors.Image(pixels), tv_tensors.Video(pixels[None])):
        result = seeded(transform, image)
        assert (type(result), result.shape) == (type(image), image.shape)
        assert torch.equal(result.reshape(pixels.shape), expected)
    assert torch.equal(v2.PILToTensor()(seeded(transform, v2.ToPILImage()(pixels))), expected)


@pytest.mark.parametrize("mode", ["L", "LA", "RGBA"])
def test_pil_modes_and_alpha_are_kept(transform, mode):
    pixels = eight_bit(len(mode), 12, 16)
    result = seeded(transform, v2.ToPILImage(mode)(pixels))
    assert result.mode == mode
    colours = len(mode.rstrip("A"))
    expected = torch.cat([seeded(transform, pixels[:colours]), pixels[colours:]])
    assert torch.equal(v2.PILToTensor()(result), expected)


def test_sixteen_bits_are_kept(transform):
    pixels = (scene(1, 12, 16) * 65535).to(torch.uint16)
    result = seeded(transform, Image.fromarray(pixels[0].numpy()))
    assert result.mode == "I;16"
    expected = seeded(transform, pixels.float() / 65535)[0] * 65535
    np.testing.assert_allclose(np.array(result), expected.numpy(), atol=1)


@pytest.mark.parametrize("build", [RandomLowLight, RandomEnhance])
def test_a_sixteen_bit_batch_is_split_and_joined(build):
    images = (scene(2, 8, 3, 6, 6) * 65535).to(torch.uint16)
    result = seeded(build(), images)
    assert result.dtype == torch.uint16
    assert 0 < (result.int() == images.int()).flatten(2).all(2).sum() < 16


def test_only_the_images_of_a_nested_sample_change(transform):
    image = tv_tensors.Image(eight_bit(3, 12, 16))
    target = {
        "mask": tv_tensors.Mask(eight_bit(3, 12, 16)),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 5, 6]], format="XYXY", canvas_size=(12, 16)),
        "points": tv_tensors.KeyPoints([[1, 2]], canvas_size=(12, 16)),
        "depth": torch.rand(1, 12, 16),
        "labels": torch.tensor([3]),
        "name": "cat",
    }
    result, after = v2.Compose([transform])({"views": [image, image.clone()]}, target)
    assert all(after[key] is target[key] for key in target)
    assert not torch.equal(result["views"][0], image)
    assert torch.equal(*result["views"])


def test_a_plain_tensor_is_the_image_even_after_a_mask(transform):
    mask, image = tv_tensors.Mask(eight_bit(1, 12, 16)), scene(3, 12, 16)
    same_mask, result, label = seeded(transform, mask, image, torch.tensor(3))
    assert same_mask is mask
    assert label == 3
    assert torch.equal(result, seeded(transform, image))


def test_gradients_reach_an_image(transform):
    image = scene(3, 12, 16).requires_grad_()
    transform(tv_tensors.Image(image)).sum().backward()
    assert image.grad.abs().sum() > 0


@pytest.mark.parametrize("build", [lambda: RandomLowLight(electrons=None), RandomEnhance])
def test_frames_share_a_draw_and_videos_do_not(build):
    videos = tv_tensors.Video(scene(3, 12, 16).repeat(12, 3, 1, 1, 1))
    result = seeded(build(), videos)
    torch.testing.assert_close(result, result[:, :1].expand_as(result), atol=1e-4, rtol=0)
    assert 3 < len(result[:, 0].unique(dim=0)) < 12


def test_each_frame_and_each_view_has_its_own_noise():
    video = tv_tensors.Video(torch.ones(2, 3, 12, 16))
    left, right = RandomLowLight(p=1)(video, video)
    assert len(torch.cat([left, right]).unique(dim=0)) == 4


@pytest.mark.parametrize("name", [x for x in SINGLE_IMAGE_METHODS if Subject(x).estimated])
def test_frames_share_the_median_of_their_estimates(name):
    module = METHODS[name].load()()
    videos = scene(2, 1, 3, 24, 32) * torch.tensor([0.3, 1.3, 0.8]).view(3, 1, 1, 1)
    estimates = module.estimate(videos)
    expected = module(videos, **{k: v.median(1, keepdim=True).values for k, v in estimates.items()})
    assert (expected - module(videos)).abs().max() > 0.005
    for transform in (Enhance(module), RandomEnhance([module], strength=1, p=1)):
        result = transform(tv_tensors.Video(videos))
        torch.testing.assert_close(result, expected, atol=1e-4, rtol=0)


def test_a_still_wall_does_not_flicker_when_a_lamp_comes_into_view():
    frames = (scene(3, 32, 96) / 2).repeat(2, 1, 1, 1)
    frames[1, :, 4:-4, 64:] = 0.9  # not from top to bottom, or it would count as padding

    def flicker(result):
        return result[..., :16].mean((1, 2, 3)).diff().abs()

    enhance = Enhance(ll.AutoEnhance())
    assert flicker(enhance(frames)) > 0.02
    assert flicker(enhance(tv_tensors.Video(frames))) < 0.001


def test_enhance_takes_any_module_of_batches():
    module, video = nn.Conv2d(3, 3, 1), tv_tensors.Video(scene(2, 4, 3, 5, 6))
    expected = torch.stack([module(clip) for clip in video])
    torch.testing.assert_close(Enhance(module)(video), expected)


def test_what_is_no_image_is_refused(transform):
    with pytest.raises(TypeError, match="ToImage"):
        transform(np.zeros((8, 8, 3), np.uint8))
    with pytest.raises(ValueError, match=r"got P; use image\.convert"):
        transform(Image.new("P", (8, 8)))


COLOUR, GREY = np.zeros((12, 16, 3), np.uint8), np.zeros((12, 16), np.uint8)
MASKS = {
    "tensor": torch.zeros(1, 12, 16, dtype=torch.uint8),
    "float tensor": torch.zeros(1, 12, 16),
    "flat tensor": torch.zeros(12, 16, dtype=torch.int64),
    "PIL": Image.new("L", (16, 12)),
    "PIL palette": Image.new("P", (16, 12)),
    "Mask": tv_tensors.Mask(GREY),
}


@pytest.mark.parametrize("mask", MASKS.values(), ids=MASKS)
def test_an_array_image_is_refused_beside_any_mask(transform, mask):
    colours = [COLOUR, COLOUR / 255, COLOUR.transpose(2, 0, 1), COLOUR[None], COLOUR[:7]]
    colours += [COLOUR.astype(int), np.zeros((40, 50, 3)), np.zeros((12, 16, 4), np.uint8)]
    samples = [(image, mask) for image in (*colours, GREY, GREY[..., None], GREY[None] / 255)]
    samples += [{"mask": mask, "frames": [image], "label": 3} for image in colours]
    for sample in samples:
        with pytest.raises(TypeError, match="ToImage"):
            transform(sample)


@pytest.mark.parametrize(
    "other", [Image.new("RGB", (16, 12)), torch.zeros(3, 12, 16), torch.ones(4)]
)
def test_an_array_image_is_refused_before_a_colour_mask_or_a_label(transform, other):
    with pytest.raises(TypeError, match="ToImage"):
        transform(COLOUR, other)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("wrap", [torch.clone, v2.ToPILImage(), tv_tensors.Image])
def test_arrays_that_are_not_the_image_are_left_alone(transform, wrap, channels):
    image = wrap(eight_bit(channels, 12, 16))
    boxes, joints, labels = np.zeros((5, 4)), np.zeros((2, 17, 3), np.float32), np.arange(3)
    before, after = [boxes, joints, labels, GREY > 0, GREY.astype(int)], [GREY, GREY / 255]
    if channels == 3 or wrap is tv_tensors.Image:
        before, after = [*before, GREY], [*after, COLOUR]
    same_before, result, same_after = transform(before, image, after)
    assert list(map(id, same_before + same_after)) == list(map(id, before + after))
    assert not np.array_equal(result, image)


def test_enhance_refuses_a_fusion_of_several_images():
    with pytest.raises(TypeError, match="fuses several"):
        Enhance(ll.MertensFusion())
