"""The eager ways of running a method meet the hard frames. The others have files of their own."""

import torch

from tests.contract.frames import assert_agrees_on_hard_frames, hard_frames
from tests.contract.subject import gradient


def test_float32_gives_the_result_of_float64(method):
    def exact(*arguments):
        return method.function(*(x.double() for x in arguments))

    assert_agrees_on_hard_frames(method, method.function, exact)


def test_learned_settings_give_the_result_of_fixed_ones(method):
    learned = method.learned()
    fixed = method.module(**{name: value.item() for name, value in learned.named_parameters()})
    assert_agrees_on_hard_frames(method, learned, fixed)


def test_every_gradient_is_finite(method):
    frames, layer = torch.stack(list(hard_frames().values())), method.learned()
    layer(*method.arguments(frames)).sum().backward()
    assert all(parameter.grad.isfinite() for parameter in layer.parameters())
    assert gradient(method, frames).isfinite().all()
    assert gradient(method, frames.half()).isfinite().all()
