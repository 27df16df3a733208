"""Having several batches under way at once.

An accelerator is given the next batch before the last has come back, so that copies overlap its
work. On a CPU, torch's threads mostly wait for one another over a small batch, and more so while
codecs take turns on the same cores. Giving each core its own batch is much faster.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from lowlight_torch.cli._engine import Engine, Item, Results

T = TypeVar("T")

_MOST_LANES = 4  # the Python between torch's operations runs under one lock
_SMALL_PIXELS = 2_500_000  # a larger batch keeps all threads busy, and needs the memory


def computed(batches: Iterable[list[Item[T]]], engine: Engine) -> Generator[Results[T], None, None]:
    """The results of each batch, in order."""
    return (_in_lanes if engine.is_on_cpu else _one_ahead)(batches, engine)


def _one_ahead(
    batches: Iterable[list[Item[T]]], engine: Engine
) -> Generator[Results[T], None, None]:
    started: deque[Callable[[], Results[T]]] = deque()
    for batch in batches:
        started.append(engine.start(batch))
        if len(started) > 1:
            yield started.popleft()()
    for results in started:
        yield results()


def _in_lanes(
    batches: Iterable[list[Item[T]]], engine: Engine
) -> Generator[Results[T], None, None]:
    threads = torch.get_num_threads()
    lanes = 1 if engine.is_compiled else min(threads, _MOST_LANES)
    running: deque[Future[Results[T]]] = deque()
    pool = ThreadPoolExecutor(lanes, initializer=_use_threads, initargs=(threads // lanes,))
    try:
        for index, batch in enumerate(batches):
            # The first batch goes alone: torch imports parts of itself on first use.
            if lanes > 1 and index > 0 and len(batch) * batch[0].pixels <= _SMALL_PIXELS:
                running.append(pool.submit(engine.run, batch))
                if len(running) > lanes:
                    yield running.popleft().result()
            else:
                while running:
                    yield running.popleft().result()
                yield engine.run(batch)
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        if lanes > 1:
            torch.set_num_threads(threads)


def _use_threads(count: int) -> None:
    """Set the count for this thread. It is also torch's default for threads started later."""
    torch.get_num_threads()  # a thread's first call into torch resets it to that default
    torch.set_num_threads(count)
