import os
import warnings
from pathlib import Path

import pytest
import torch

from lowlight_torch._catalog import METHODS
from tests.contract.subject import Subject

os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"  # It would ask the internet when imported.
os.environ["ALBUMENTATIONS_NO_TELEMETRY"] = "1"  # AlbumentationsX would report each pipeline.

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores, and threads that wait for each other would crawl.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    torch.set_num_threads(1)

if not torch.cuda.is_available():  # Triton reads this once, when it is imported.
    os.environ.setdefault("TRITON_INTERPRET", "1")


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` leaves the other files unread, so it needs none of the packages that they import."""
    if config.getoption("markexpr") == "gpu" and collection_path.match("test_*.py"):
        is_wanted = (
            collection_path.parent.name == "kernels" or "mark.gpu" in collection_path.read_text()
        )
        return None if is_wanted else True
    return None


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(params=METHODS)
def method(request):
    """Each method of the table in turn."""
    return Subject(request.param)


@pytest.fixture(scope="session")
def data():
    """The folder of real photos and reference results."""
    folder = os.environ.get("LOWLIGHT_DATA")
    if not folder:
        pytest.skip("needs real photos: set LOWLIGHT_DATA to their folder")
    return Path(folder)


@pytest.fixture
def quiet_tracers():
    """Let pass the warnings that PyTorch's compiler and exporters raise about their own code."""
    with warnings.catch_warnings():
        for message in (
            "`torch.jit.script_method` is",
            r"`isinstance\(treespec, LeafSpec\)` is deprecated",
            "`torch.jit.(trace|trace_method|save|load)` is",
            "You are using the legacy TorchScript-based ONNX export",
            "The feature will be removed",
            "Constant folding - Only steps=1",
            "# The axis name",
            ".*Function.> should not be instantiated",
            "The .grad attribute of a Tensor that is not a leaf",
        ):
            warnings.filterwarnings("ignore", message)
        yield
