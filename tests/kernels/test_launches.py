"""On a card, the host's time follows the number of launches. Here they are counted, and not run."""

import re
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import lowlight_torch as ll
from tests.contract.subject import Subject

MOST_LAUNCHES = {
    "auto_enhance": 110,
    "bimef": 40,
    "brightening": 35,
    "edge_aware_fusion": 75,
    "illumination_fusion": 55,
    "lab_fusion": 30,
    "lime": 30,
    "mertens_fusion": 22,
    "oagc": 110,
    "two_exposure_fusion": 130,
    "virtual_exposure": 50,
}


class Counter(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.kernels, self.operators = 0, []

    def launch(self, *_, **__):
        self.kernels += 1

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not func.is_view and not re.search("empty|unsafe_view|promote_types", func.name()):
            self.operators.append(func.name())
        return func(*args, **(kwargs or {}))


@pytest.fixture
def counter(interpreter, monkeypatch):
    from lowlight_torch._kernels import in_graphs, tiles

    for name in ("blend.blend", "channels.mix", "gamma.search", "guided.guided", "ratio.search"):
        in_graphs.load(name)
    in_graphs.load("solver.solve"), in_graphs.load("camera.blurred")
    counter, launch = Counter(), tiles.launch
    for name, module in list(sys.modules.items()):
        if name.startswith("lowlight_torch._kernels.") and vars(module).get("launch") is launch:
            monkeypatch.setattr(module, "launch", counter.launch)
    return counter


@pytest.mark.parametrize("name", MOST_LAUNCHES)
def test_a_full_hd_call_keeps_to_its_launches_and_reads_nothing_back(name, counter):
    method = Subject(name)
    arguments = method.arguments(torch.zeros(1, 3, 1080, 1920))
    with counter:
        method.function(*arguments, validate_args=False)
    assert 0 < counter.kernels <= counter.kernels + len(counter.operators) <= MOST_LAUNCHES[name]
    assert not [x for x in counter.operators if "_local_scalar" in x or "convolution" in x]


def test_8_bits_channels_last_and_a_strength_cost_one_launch_between_them(counter):
    image = torch.zeros(2, 3, 64, 80)
    levels, counts = image.byte().contiguous(memory_format=torch.channels_last), []
    for given, settings in ((image, {"validate_args": False}), (levels, {"strength": 0.5})):
        counter.kernels, counter.operators = 0, []
        with counter:
            ll.functional.bimef(given, **settings)
        counts.append(counter.kernels + len(counter.operators))
    assert counts[0] == counts[1]  # The one that clamps the floats converts the levels.
