"""Clocks and gauges."""

import multiprocessing
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

import torch
from torch import Tensor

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


@contextmanager
def fresh_process(checkout: Path | None = None) -> Iterator[Callable[..., Any]]:
    """Give a function that calls others in a process with an unused heap.

    That process takes the package from `checkout`, if one is given.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        if checkout:
            pool.submit(_use_checkout, checkout).result()
        yield lambda function, *args: pool.submit(function, *args).result()


def in_fresh_process(function: Callable[..., T], *args: Any) -> T:
    with fresh_process() as call:
        return call(function, *args)


def with_empty_compiler_cache(function: Callable[..., T], *args: Any) -> T:
    """`in_fresh_process`, with nothing compiled before, not even the C++ headers."""
    with (
        tempfile.TemporaryDirectory() as cache,
        patch.dict(os.environ, TMPDIR=cache, TORCHINDUCTOR_CACHE_DIR=cache),
    ):
        return in_fresh_process(function, *args)


def _use_checkout(checkout: Path) -> None:
    # Its time to compile is not reported, so its code is kept from run to run.
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(Path.home() / ".cache/lowlight-torch/baseline")
    sys.path.insert(0, str(checkout.resolve()))
    assert Path(import_module("lowlight_torch").__path__[0]).parent == checkout.resolve()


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
