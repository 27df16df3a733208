"""The losses against their definitions, written out region by region."""

from itertools import combinations

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from lowlight_torch import losses, metrics
from tests.devices import CUDA_TRAPS, Recorder
from tests.scenes import scene

every_loss = pytest.mark.parametrize("name", losses.__all__)


def call(name, image, other):
    return getattr(losses, name)(image, *[other] * (name in ("spatial_consistency", "ssim")))


def regions(image, side):
    tops, lefts = (range(0, size, side) for size in image.shape[1:])
    return {(y, x): image[:, y : y + side, x : x + side].mean() for y in tops for x in lefts}


def spatial_consistency(image, original):
    after, before = regions(image, 4), regions(original, 4)
    pairs = [(a, b) for a in after for b in after if np.abs(np.subtract(a, b)).sum() == 4]
    changes = [abs(after[a] - after[b]) - abs(before[a] - before[b]) for a, b in pairs]
    return np.sum(np.square(changes)) / len(after)


def smoothness(x, _):
    across, down = np.diff(x, axis=2, append=x[..., -1:]), np.diff(x, axis=1, append=x[:, -1:])
    return np.mean((abs(across) + abs(down)) ** 2)


DEFINITIONS = {
    "exposure": lambda x, _: np.mean([abs(mean - 0.6) for mean in regions(x, 16).values()]),
    "colour_constancy": lambda x, _: sum((p - q).mean() ** 2 for p, q in combinations(x, 2)),
    "spatial_consistency": spatial_consistency,
    "smoothness": smoothness,
}


@pytest.mark.parametrize("shape", [(3, 1, 1), (1, 5, 3), (3, 32, 16), (3, 21, 38)])
@pytest.mark.parametrize("name", DEFINITIONS)
def test_a_loss_equals_its_definition(name, shape):
    images, others = 4 * scene(2, *shape) - 0.3, scene(2, *shape, seed=1)
    expected = list(map(DEFINITIONS[name], images.double().numpy(), others.double().numpy()))
    np.testing.assert_allclose(call(name, images, others), expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("leading", [(4,), (2, 2)])
def test_each_image_gets_its_own_level_of_exposure(leading):
    images = scene(4, 3, 64, 64)  # as many columns of regions as images
    levels = torch.tensor([0.2, 0.4, 0.6, 0.8], requires_grad=True)
    expected = torch.stack(list(map(losses.exposure, images, levels.tolist())))
    for shape in (leading, (*leading, 1, 1)):
        found = losses.exposure(images.unflatten(0, leading), levels.view(shape))
        torch.testing.assert_close(found, expected.view(leading))
    assert torch.autograd.grad(found.sum(), levels)[0][-1] == pytest.approx(1)


def test_ssim_is_the_metric_inside_the_range_and_still_learns_outside():
    image, reference = scene(2, 3, 16, 19), (scene(2, 3, 16, 19, seed=1) * 255).byte()
    torch.testing.assert_close(losses.ssim(image, reference), 1 - metrics.ssim(image, reference))
    strayed = (1.1 + image / 2).requires_grad_()
    assert not torch.autograd.grad(metrics.ssim(strayed, reference).sum(), strayed)[0].any()
    assert torch.autograd.grad(losses.ssim(strayed, reference).sum(), strayed)[0].all()


@every_loss
@pytest.mark.parametrize("offset", [-3, 0, 3])
def test_the_gradient_is_exact_at_any_level(name, offset):
    image, other = (scene(2, 3, 13, 18, seed=seed, dtype=torch.float64) for seed in (0, 1))
    image = (image + offset).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: call(name, x, other), image, fast_mode=True)
    assert torch.autograd.grad(call(name, image, other).sum(), image)[0].count_nonzero() > 1000


@every_loss
def test_shapes_and_half_types(name):
    image = scene(2, 1, 3, 16, 16).bfloat16()
    with torch.autocast("cpu"):
        found = call(name, image, image.sqrt())
    torch.testing.assert_close(found, call(name, image.float(), image.sqrt().float()))
    assert found.shape == (2, 1)
    assert call(name, image[:0], image[:0]).shape == (0, 1)


@every_loss
def test_a_loss_reads_nothing_back(name):
    image = scene(2, 3, 19, 22).requires_grad_()
    with Recorder() as recorder:
        call(name, image, image / 2).sum().backward()
    assert [x for x in recorder.names if x.startswith((*CUDA_TRAPS, "_local_scalar"))] == []
    with FakeTensorMode(allow_non_fake_inputs=True), Recorder() as recorder:
        image = torch.empty(2, 3, 19, 22, device="meta", requires_grad=True)
        call(name, image, image).sum().backward()
    assert (recorder.faults, recorder.devices) == (set(), {"meta"})


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: losses.exposure(torch.zeros(8, 8, 3)), ValueError, "channels last"),
        (lambda: losses.exposure(torch.zeros(3, 8, 8), region=0), ValueError, "at least 1"),
        (lambda: losses.exposure(scene(3, 8, 64), torch.ones(4)), ValueError, "one per image"),
        (lambda: losses.ssim(scene(3, 16, 16), scene(3, 16, 17)), ValueError, "one shape"),
        (lambda: losses.smoothness(torch.zeros(8, 8)), ValueError, "C, H, W"),
        (lambda: losses.smoothness(torch.zeros(1, 8, 8).byte()), TypeError, "float tensor"),
    ],
)
def test_bad_input_is_explained(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()
