"""What one thread does with PyTorch changes nothing for a call in another."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
from torch import nn
from torchvision import tv_tensors

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS
from tests.contract.subject import Subject, gradient
from tests.exporting import traced
from tests.scenes import scene

pytestmark = [pytest.mark.smoke, pytest.mark.usefixtures("quiet_tracers")]


class Pause(nn.Module):
    def __init__(self, pause):
        super().__init__()
        self.pause = pause

    def forward(self, x):
        self.pause()
        return x + 1


@contextmanager
def meanwhile(work):
    """Hold another thread at the place where `work` calls the function that it is given."""
    inside, finish = threading.Event(), threading.Event()

    def pause():
        inside.set()
        assert finish.wait(300)

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work, pause)
        future.add_done_callback(lambda _: inside.set())
        try:
            inside.wait()
            if future.done():
                future.result()
            yield
        finally:
            finish.set()
        future.result()


def exporting(pause):
    torch.export.export(Pause(pause), (torch.zeros(1),))


def in_forward_mode(pause):
    with torch.autograd.forward_ad.dual_level():
        pause()


def mapping(pause):
    torch.vmap(Pause(pause))(torch.zeros(2))


def tracing(pause):
    traced(ll.IlluminationFusion(denoiser=Pause(pause), levels=1), (scene(1, 3, 8, 8),))


@pytest.mark.parametrize("work", [exporting, in_forward_mode, mapping, tracing])
def test_gradients_and_the_check_of_values_stay(work):
    image, methods = scene(1, 3, 19, 22), [Subject(name) for name in METHODS]
    expected = [gradient(method, image) for method in methods]
    with meanwhile(work):
        for method, alone in zip(methods, expected, strict=True):
            assert torch.equal(gradient(method, image), alone), method.name
        for kind in (torch.clone, nn.Parameter, tv_tensors.Image):
            with pytest.raises(ValueError, match="divide by 255"):
                ll.OAGC()(kind(image * 255))


def test_a_trace_neither_hides_nor_undoes_the_warnings_of_others():
    before = list(warnings.filters)
    with meanwhile(tracing):
        warnings.filterwarnings("ignore", "set meanwhile")
        with pytest.raises(torch.jit.TracerWarning):
            warnings.warn("about another model", torch.jit.TracerWarning, stacklevel=1)
    assert warnings.filters[0][1].pattern == "set meanwhile"
    assert warnings.filters[1:] == before
