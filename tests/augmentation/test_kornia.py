import copy
import subprocess
import sys

import kornia.augmentation as K
import pytest
import torch

from lowlight_torch import Brightening
from lowlight_torch.augmentation import RandomEnhance, RandomLowLight, RandomNight
from tests.scenes import scene

each = pytest.mark.parametrize("build", [RandomLowLight, RandomNight, RandomEnhance])


@each
# kornia 0.10 advises a key that names the boxes' frame, but 0.9 has none.
@pytest.mark.filterwarnings('ignore:"bbox_xyxy" reads tensors in the pixel-centre frame')
def test_masks_boxes_and_keypoints_are_left_alone(build):
    images, masks = scene(4, 3, 12, 16), torch.randint(5, (4, 1, 12, 16)).float()
    boxes, points = torch.tensor([[[1.0, 2, 5, 6]]]).repeat(4, 1, 1), torch.rand(4, 2, 2) * 9
    keys = ["input", "mask", "bbox_xyxy", "keypoints"]
    result, *rest = K.AugmentationSequential(build(p=1), data_keys=keys)(
        images, masks, boxes, points
    )
    assert (result != images).flatten(1).any(1).all()
    torch.testing.assert_close(rest, [masks, boxes, points], atol=0, rtol=0)


@pytest.mark.parametrize("same_on_batch", [False, True])
@pytest.mark.parametrize("darken", [RandomLowLight, RandomNight])
def test_a_new_pipeline_replays_exactly_without_drawing(darken, same_on_batch):
    def pipeline():
        steps = K.RandomCrop((10, 12)), darken(p=0.8), RandomEnhance(p=0.8)
        return K.AugmentationSequential(*steps, same_on_batch=same_on_batch)

    torch.manual_seed(0)
    first, second, images = pipeline(), pipeline(), scene(8, 3, 12, 16)
    calls = ((first(images), copy.deepcopy(first._params)) for _ in range(10))
    result, params = next(
        call for call in calls if all(step.data["batch_prob"].any() for step in call[1])
    )
    assert not torch.equal(second(images), result)
    state = torch.get_rng_state()
    assert torch.equal(second(images, params=params), result)
    assert torch.equal(torch.get_rng_state(), state)


@each
def test_same_on_batch_treats_all_images_alike(build):
    torch.manual_seed(0)
    images = scene(1, 3, 12, 16).repeat(4, 1, 1, 1)
    for augment in (
        build(same_on_batch=True),
        K.AugmentationSequential(build(), same_on_batch=True),
    ):
        results = torch.stack([augment(images) for _ in range(10)])
        torch.testing.assert_close(results, results[:, :1].expand_as(results), atol=1e-4, rtol=0)
        assert 2 < len(results[:, 0].unique(dim=0)) < 10


@each
def test_a_skipped_image_is_never_looked_at(build):
    augment, images = build(), scene(2, 3, 12, 16)
    images[0] = torch.nan
    params = augment.forward_parameters(images.shape) | {"batch_prob": torch.tensor([0.0, 1.0])}
    augment(images.requires_grad_(), params=params).sum().backward()
    assert images.grad.isfinite().all()


@each
def test_gradients_are_those_of_the_replayed_call(build):
    torch.manual_seed(0)
    settings = {
        RandomLowLight: {"stops": (1, 2)},
        RandomNight: {"stops": (1, 2), "quality": None},
        RandomEnhance: {"methods": ["oagc", "brightening"]},
    }
    augment = build(**settings[build])
    images = scene(6, 3, 5, 6, dtype=torch.float64).requires_grad_()
    params = augment.forward_parameters(images.shape)
    assert 0 < params["batch_prob"].sum() < 6
    assert torch.autograd.gradcheck(lambda x: augment(x, params=params), images, fast_mode=True)


def test_video_frames_share_the_light_but_not_the_noise():
    torch.manual_seed(0)
    result = K.VideoSequential(RandomLowLight(p=1))(torch.ones(4, 2, 3, 32, 32))
    brightness = result.mean((2, 3, 4))
    assert brightness.std(1).max() < 0.001
    assert brightness.std(0).min() > 0.01
    assert not torch.equal(result[:, 0], result[:, 1])


@pytest.mark.parametrize("same_on_batch", [False, True])
@pytest.mark.parametrize("data_format", ["BTCHW", "BCTHW"])
def test_video_frames_share_the_median_of_their_estimates(data_format, same_on_batch):
    videos, layer = scene(5, 3, 3, 12, 16), Brightening()
    gains = layer.estimate(videos)["gain"].median(1, keepdim=True).values
    enhance = RandomEnhance([layer], strength=1, p=0.7, same_on_batch=same_on_batch)
    pipeline = K.AugmentationSequential(K.VideoSequential(enhance, data_format=data_format))
    time = data_format.index("T")
    torch.manual_seed(0)
    result = pipeline(videos.transpose(1, time)).transpose(1, time)
    chosen = (result != videos).flatten(1).any(1)
    assert chosen.any()
    torch.testing.assert_close(result[chosen], layer(videos, gain=gains)[chosen])


def test_frames_that_draw_for_themselves_keep_their_draws():
    torch.manual_seed(0)
    frames = scene(1, 1, 3, 12, 16).repeat(2, 3, 1, 1, 1)
    result = K.VideoSequential(RandomEnhance(["brightening"], p=1), same_on_frame=False)(frames)
    assert len(result.flatten(0, 1).unique(dim=0)) == 6


@each
def test_keepdim_and_autocast(build):
    image = scene(3, 12, 16)
    assert build(p=1)(image).shape == (1, 3, 12, 16)
    augment = build(p=1, keepdim=True)
    expected = augment(image)
    assert expected.shape == image.shape
    with torch.autocast("cpu"):
        assert torch.equal(augment(image, params=augment._params), expected)


@each
def test_parameters_for_another_batch_size_are_refused(build):
    augment = build(p=1)
    with pytest.raises(ValueError, match="one draw for each of 3 images, got 2"):
        augment(scene(3, 3, 4, 4), params=augment.forward_parameters((2, 3, 4, 4)))


def test_torchvision_is_not_imported():
    code = "import sys, lowlight_torch.augmentation; sys.exit('torchvision' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
