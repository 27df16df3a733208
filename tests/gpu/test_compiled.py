"""Each layer compiled for a real GPU. The CPU runs the same code, on an accelerator's path."""

import copy
from itertools import product

import pytest
import torch
from torch import nn

from tests.contract.subject import Subject, relative_error
from tests.devices import take_the_accelerators_path
from tests.gpu.layers import LAYERS, frames_for
from tests.scenes import scene

pytestmark = pytest.mark.usefixtures("quiet_tracers")


# Compiling takes most of `-m gpu`'s time, so the others are among the slow tests.
QUICK = [("bimef", "reduce-overhead", "fixed"), ("mertens_fusion", "default", "dynamic")]
NEEDS_CARD = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def cases():
    for name, *way in product(LAYERS, ("default", "reduce-overhead"), ("fixed", "dynamic")):
        marks = [pytest.mark.gpu] if (name, *way) in QUICK else [pytest.mark.slow, NEEDS_CARD]
        yield pytest.param(name, "cuda", *way, marks=marks)
    yield "brightening", "cpu", "default", "fixed"
    yield "brightening", "cpu", "reduce-overhead", "dynamic"


class Model(nn.Module):
    """The head gives the compiler a graph after the layer, and autocast something to cast."""

    def __init__(self, layer):
        super().__init__()
        self.layer, self.head = layer, nn.Conv2d(3, 2, 1)

    def forward(self, *arguments):
        enhanced = self.layer(*arguments)
        return enhanced, self.head(enhanced.flatten(0, -4))


def step(model, arguments, is_cast):
    arguments = [x.clone().requires_grad_() for x in arguments]
    with torch.autocast(arguments[0].device.type, torch.bfloat16, enabled=is_cast):
        enhanced, _ = model(*arguments)
    # Through the head, bfloat16 would hide an error of a hundredth.
    gradients = torch.autograd.grad(enhanced.square().sum(), arguments)
    return enhanced.detach().clone(), torch.cat(gradients)  # A replay overwrites its results.


@pytest.mark.filterwarnings("ignore:TensorFloat32 tensor cores", "ignore:The CUDA Graph is empty")
@pytest.mark.parametrize("is_cast", [False, True], ids=["float32", "autocast"])
@pytest.mark.parametrize(("name", "device", "mode", "sizes"), list(cases()))
def test_a_compiled_model_trains_as_an_eager_one(name, device, mode, sizes, is_cast, monkeypatch):
    torch.compiler.reset()
    torch.manual_seed(0)
    options = {"mode": mode}
    if device == "cpu":
        take_the_accelerators_path(monkeypatch)
        # A CPU takes many minutes over the C++ of a whole method.
        options = {"backend": "aot_eager"} if sizes == "fixed" else options
    model = Model(LAYERS[name].load()()).to(device)
    compiled = torch.compile(model, dynamic=sizes == "dynamic", fullgraph=True, **options)
    if (name, mode, sizes) in QUICK:  # The hard frames need scikit-image.
        frames = Subject(name).arguments(scene(4, 3, 45, 64))
    else:
        _, frames = frames_for(name, (45, 64) if device == "cuda" else (12, 9))
    for shift in range(3):  # A CUDA graph warms up, is recorded, and is replayed.
        arguments = [x.roll(shift, 0).to(device) for x in frames]
        (result, gradient), eager = (step(f, arguments, is_cast) for f in (compiled, model))
        assert result.dtype == torch.float32
        assert (result - eager[0]).abs().max() < 1 / 255
        exact = step(copy.deepcopy(model).double(), [x.double() for x in arguments], False)[1]
        assert relative_error(gradient, eager[1]) < 1e-5 + 3 * relative_error(eager[1], exact)
