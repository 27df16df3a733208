"""Draws of their own for a loader's workers, which in each epoch all inherit one random state."""

from multiprocessing.util import register_after_fork
from typing import Any

import torch
from torch import Generator
from torch.utils.data import get_worker_info


def worker_seed() -> int | None:
    """A number that differs between workers and epochs, and repeats under the loader's seed."""
    worker = get_worker_info()
    return None if worker is None else worker.seed


class Inheritance:
    """Notes how a generator came to this process, to tell whether it has been seeded here since."""

    _origin: tuple[int, bool] | None

    def __init__(self, generator: Generator | None) -> None:
        self.generator = generator
        self._begin()
        register_after_fork(self, Inheritance._begin)

    def mix_in_worker(self) -> None:
        """Reseed the generator with the worker's seed, once, unless the worker has seeded it."""
        if self.generator is None or self._origin is None or (seed := worker_seed()) is None:
            return
        (inherited, was_unused), self._origin = self._origin, None
        current, is_unused = _origin(self.generator)
        if current == inherited and (was_unused or not is_unused):
            self.generator.manual_seed(hash((inherited, seed)))

    def _begin(self) -> None:
        # A forked process must not touch a GPU's generator.
        is_on_cpu = self.generator is not None and self.generator.device.type == "cpu"
        self._origin = _origin(self.generator) if is_on_cpu else None


def _origin(generator: Any) -> tuple[int, bool]:
    """A generator's seed, and whether nothing has been drawn since it was set."""
    seed = generator.initial_seed()
    return seed, torch.equal(generator.get_state(), Generator().manual_seed(seed).get_state())
