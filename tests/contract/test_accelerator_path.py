"""What an accelerator runs, convolutions and pools, is run here on the CPU."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.contract.frames import assert_agrees_on_hard_frames
from tests.contract.subject import gradient, relative_error
from tests.contract.test_gradients import TIGHT, hard_images, problem
from tests.devices import as_on_an_accelerator
from tests.scenes import scene


def test_hard_frames(method):
    assert_agrees_on_hard_frames(method, as_on_an_accelerator(method.function), method.function)


@pytest.mark.parametrize("shape", [(0, 3, 9, 8), (1, 1, 1), (2, 3, 2, 7), (2, 3, 37, 23)])
def test_results_and_gradients_are_those_of_the_cpu(method, shape):
    image = scene(*shape, dtype=torch.float64) if shape[0] else torch.zeros(shape)
    assert_close(as_on_an_accelerator(method)(image), method(image))
    assert_close(gradient(as_on_an_accelerator(method), image), gradient(method, image))


def test_first_and_second_derivatives(method):
    function, inputs = problem(method, False)
    assert gradcheck(as_on_an_accelerator(function), inputs, **TIGHT, fast_mode=True)
    assert gradgradcheck(as_on_an_accelerator(function), inputs, eps=1e-7, fast_mode=True)


def test_gradients_are_moderate_on_hard_images(method):
    inputs = [x.requires_grad_() for x in method.arguments(hard_images())]
    for part in torch.autograd.grad(as_on_an_accelerator(method.function)(*inputs).sum(), inputs):
        assert part.abs().max() < 1e4


def test_autocast_inference_mode_and_vmap(method):
    image, run = scene(2, 3, 19, 22), as_on_an_accelerator(method)
    with torch.inference_mode():
        expected = run(image)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert torch.equal(run(image), expected)
        cast_gradient = gradient(run, image)
    assert torch.equal(cast_gradient, gradient(run, image))
    mapped = torch.vmap(torch.func.grad(lambda x: run(x).sum()))(image.double())
    assert relative_error(mapped, torch.func.grad(lambda x: method(x).sum())(image.double())) < 1e-6
