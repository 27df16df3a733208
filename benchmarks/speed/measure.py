"""Clocks and gauges."""

import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

T = TypeVar("T")
Work = Callable[[], object]


def seconds(work: Work, device: torch.device) -> float:
    def wait() -> None:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)

    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def in_turns(works: list[Work], device: torch.device, rounds: int, burst: int = 1) -> list[float]:
    """The median time of each, after a warm-up. Taking turns makes drift hit all alike."""
    times: list[list[float]] = [[] for _ in works]
    for work in works:
        work()
    for _ in range(rounds):
        for work, own in zip(works, times, strict=True):
            own.extend(seconds(work, device) for _ in range(burst))
    return [statistics.median(own) for own in times]


def in_fresh_process(function: Callable[..., T], *args: Any) -> T:
    """Call `function` with an unused heap and an empty compiler cache."""
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as cache, ProcessPoolExecutor(1, context) as pool:
        pool.submit(_use_cache, cache).result()
        return pool.submit(function, *args).result()


def _use_cache(folder: str) -> None:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = folder


def peak_extra_bytes(work: Work, device: torch.device) -> int:
    """The allocator's peak on an accelerator; on a CPU, that of resident memory (Linux only)."""
    if device.type != "cpu":
        torch.accelerator.reset_peak_memory_stats(device)
        before = torch.accelerator.memory_allocated(device)
        work()
        return torch.accelerator.max_memory_allocated(device) - before

    def resident(key: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0])

    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    work()
    return resident("VmHWM") - before


def saved_bytes(work: Work) -> int:
    """The size of the distinct storages that autograd keeps for the backward pass."""
    storages: dict[int, Tensor] = {}

    def keep(tensor: Tensor) -> None:
        storages[tensor.untyped_storage().data_ptr()] = tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda _: torch.empty(0)):
        work()
    return sum(tensor.untyped_storage().nbytes() for tensor in storages.values())


def kernels(work: Work) -> int:
    """How many operators other than views `work` calls."""
    count = 0

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            nonlocal count
            count += not func.is_view
            return func(*args, **kwargs or {})

    with Counter():
        work()
    return count
