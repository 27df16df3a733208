"""What CUDA needs: proved on fake tensors everywhere, and for real where there is a GPU."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from tests.contract.subject import gradient, relative_error
from tests.devices import TRANSFERS, Recorder
from tests.scenes import scene


def test_nothing_touches_the_host(method):
    settings = {key: x.to("meta") for key, x in method.per_image(2, estimated=False).items()}
    with FakeTensorMode(allow_non_fake_inputs=True):
        image = torch.empty(2, 3, 19, 22, device="meta", requires_grad=True)
        with Recorder() as recorder:
            method(image, **settings).sum().backward()
    assert image.grad.shape == image.shape
    assert recorder.devices == {"meta"}
    assert not recorder.faults
    assert not [name for name in recorder.names if name.startswith(TRANSFERS)]


def test_the_value_check_is_the_only_read_back(method, monkeypatch):
    reads, tolist = [], torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda x: reads.append(x) or tolist(x))
    # A solver that stops by itself reads its residual, which on a CPU costs nothing.
    counts = {"iterations": 6} if "iterations" in method.defaults else {}
    with Recorder() as recorder:
        method(scene(2, 3, 19, 22), validate_args=False, **counts)
        assert not reads
        method(scene(2, 3, 19, 22), **counts)
    assert len(reads) == 1
    assert not [name for name in recorder.names if name.startswith(TRANSFERS)]


def test_few_kernels_whatever_the_batch(method):
    counts = []
    method(torch.empty(3, 8, 8, device="meta"))  # This makes the constants.
    for batch in (1, 64):
        arguments = method.arguments(torch.empty(batch, 3, 512, 512, device="meta"))
        with Recorder() as recorder:
            method.function(*arguments)
        counts.append(recorder.kernels)
    assert counts[0] == counts[1] <= (8500 if method.name == "lime" else 1500)  # It iterates more.


@pytest.mark.gpu
def test_cuda_agrees_with_the_cpu(method):
    image = scene(2, 3, 67, 90)
    assert_close(method(image.cuda()).cpu(), method(image), atol=2e-3, rtol=0)
    assert relative_error(gradient(method, image.cuda()).cpu(), gradient(method, image)) < 0.02


@pytest.mark.gpu
def test_capture_in_a_cuda_graph(method):
    static, other = (scene(2, 3, 67, 90, seed=seed).cuda() for seed in (0, 1))
    with torch.cuda.stream(torch.cuda.Stream()):
        method(static)
    torch.cuda.synchronize()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = method(static)
    static.copy_(other)
    graph.replay()
    assert_close(result, method(other), atol=2e-3, rtol=0)
