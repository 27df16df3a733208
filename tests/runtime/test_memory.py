"""Asking for huge pages touches the tensor's own memory alone."""

import mmap

import pytest
import torch

from lowlight_torch._runtime import memory


@pytest.mark.skipif(not hasattr(mmap, "MADV_HUGEPAGE"), reason="needs Linux")
@pytest.mark.parametrize(
    ("device", "rows", "count"), [("cpu", 5000, 1), ("cpu", 400, 0), ("meta", 5000, 0)]
)
def test_only_whole_pages_inside_a_cpu_tensor_are_advised(device, rows, count, monkeypatch):
    calls = []
    monkeypatch.setattr(memory, "_madvise", lambda: lambda *call: calls.append(call))
    x = memory.large_empty(torch.empty(0, device=device), (rows, 1000), torch.int32)
    assert (x.shape, x.dtype, x.device.type, len(calls)) == (
        (rows, 1000),
        torch.int32,
        device,
        count,
    )
    for start, length, _ in calls:
        assert start % 2**21 == length % 2**21 == 0
        assert x.data_ptr() <= start < start + length <= x.data_ptr() + x.nbytes
