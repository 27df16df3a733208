import os
import warnings
from importlib.util import find_spec

import pytest
import torch

from lowlight_torch._kernels import choice, in_graphs


@pytest.fixture
def interpreter(monkeypatch):
    """CPU tensors take the kernels, in Triton's interpreter."""
    if find_spec("triton") is None or os.environ.get("TRITON_INTERPRET") != "1":
        pytest.skip("needs Triton, and TRITON_INTERPRET=1")
    monkeypatch.setenv("LOWLIGHT_KERNELS", "interpret")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Conversion of an array with ndim > 0")  # in Triton 3.5
        yield "cpu"


@pytest.fixture(params=["interpreter", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    """A device on which the kernels serve."""
    return request.getfixturevalue("interpreter") if request.param == "interpreter" else "cuda"


@pytest.fixture(autouse=True)
def used(monkeypatch):
    """The names of the kernels that have run. A failure to launch lasts for one test only."""
    names, load = [], in_graphs.load
    for module in (choice, in_graphs):
        monkeypatch.setattr(module, "load", lambda name: names.append(name) or load(name))
    monkeypatch.setattr(choice, "_failed_devices", set())
    return names


@pytest.fixture
def _poisoned_memory():
    """In this mode, PyTorch fills fresh memory with NaN, so a value that is not written shows."""
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def _many_programs(device, monkeypatch):
    """Small tiles, so that small planes take several programs, and several turns of each."""
    from lowlight_torch._kernels import blend, solver, tiles

    monkeypatch.setattr(blend, "SMALL", 60)
    if device == "cpu":
        monkeypatch.setitem(tiles.TILE, "TY", 8)
        monkeypatch.setitem(tiles.TILE, "TX", 8)
        monkeypatch.setattr(solver, "CELLS", 32)
    monkeypatch.setattr(tiles, "_MOST_PROGRAMS", 3)
