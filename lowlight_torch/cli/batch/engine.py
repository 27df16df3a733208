"""Running batches on a device, within its memory."""

import os
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np
import torch

from lowlight_torch.cli.batch.transfers import Wait, transfers_for
from lowlight_torch.cli.batch.workers import torchrun

T = TypeVar("T")

# Pixels in a batch by default. A CPU slows down once a batch outgrows its caches. On an
# accelerator the methods then need up to about 1.3 GB.
_CPU_PIXELS, _ACCELERATOR_PIXELS = 500_000, 8_000_000
_MOST_IMAGES = 64
_WORKING_BYTES_A_PIXEL = 160
# The CPU, MPS and CUDA's libraries raise a plain RuntimeError. cuDNN 9 says ALLOCATION_FAILED.
_NO_MEMORY = ("DefaultCPUAllocator", "out of memory", "ALLOC_FAILED", "ALLOCATION_FAILED")


@dataclass(frozen=True)
class Item(Generic[T]):
    """The `(C, H, W)` arguments of one call, the file to blame, and what the caller needs after."""

    path: str
    arrays: tuple[np.ndarray, ...]
    context: T

    @property
    def kind(self) -> Hashable:
        """Items of one kind can be stacked."""
        return tuple((array.shape, array.dtype) for array in self.arrays)

    @property
    def pixels(self) -> int:
        return self.arrays[0][0].size


Results = list[tuple[Item[T], np.ndarray | Exception]]


class Engine:
    """Applies a batched function to items, and halves a batch that runs out of memory."""

    def __init__(
        self,
        function: Callable[..., torch.Tensor],
        device: torch.device,
        *,
        batch_size: int | None = None,
        compile: bool = False,
    ) -> None:
        self._function = torch.compile(function, dynamic=True) if compile else function
        self.is_on_cpu, self.is_compiled = device.type == "cpu", compile
        self._transfers = transfers_for(device)
        self._batch_size = batch_size
        self._pixels_that_fit = _pixels_that_fit(device)
        # Batches of one are compiled apart from larger ones, and on a CPU they are as quick.
        if compile and device.type == "cpu":
            self._batch_size = batch_size or 1

    def batch_size(self, item: Item[T]) -> int:
        """How many items like this one to compute together."""
        budget = _CPU_PIXELS if self.is_on_cpu else _ACCELERATOR_PIXELS
        size = self._batch_size or min(budget // item.pixels, _MOST_IMAGES)
        return max(1, min(size, self._pixels_that_fit // item.pixels))

    def run(self, items: Sequence[Item[T]]) -> Results[T]:
        """Each of these items of one kind, with its result or with why it has none."""
        return self.start(items)()

    def start(self, items: Sequence[Item[T]]) -> Callable[[], Results[T]]:
        """Give the device its work, and return what waits for the results of `run`."""
        results: Results[T] = []
        waits: list[Wait] = []
        while batch := items[len(results) :][: self.batch_size(items[0])]:
            try:
                arrays, wait = self._call(batch)
                results += zip(batch, arrays, strict=True)
                waits.append(wait)
            except Exception as error:  # whatever it is, other files may still succeed
                if not _is_out_of_memory(error):
                    results += [(item, error) for item in batch]
                elif len(batch) == 1:
                    results.append((batch[0], MemoryError()))
                else:  # leaving this block frees the tensors that the traceback holds
                    self._pixels_that_fit = len(batch) // 2 * batch[0].pixels
        return partial(_arrived, results, waits)

    def _call(self, batch: Sequence[Item[T]]) -> tuple[np.ndarray, Wait]:
        columns = zip(*(item.arrays for item in batch), strict=True)
        with torch.inference_mode():
            result = self._function(*(self._transfers.upload(arrays) for arrays in columns))
            # Encoders take the channels last, and the device turns them far faster.
            layout = torch.channels_last if result.ndim == 4 else torch.contiguous_format
            return self._transfers.download(result.contiguous(memory_format=layout))


def _arrived(results: Results[T], waits: list[Wait]) -> Results[T]:
    try:
        for wait in waits:
            wait()
    except RuntimeError as error:  # a device reports its faults late
        return [(item, error) for item, _ in results]
    return results


def _pixels_that_fit(device: torch.device) -> int:
    """A first bound, of half the machine's memory: Linux kills a process rather than tell it."""
    if device.type != "cpu" or sys.platform == "win32":
        return sys.maxsize
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return memory // (2 * torchrun("LOCAL_WORLD_SIZE") * _WORKING_BYTES_A_PIXEL)


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or any(
        words in str(error) for words in _NO_MEMORY
    )
