"""Having several batches under way at once.

An accelerator is given the next batch before the last has come back, so that copies overlap its
work. On a CPU, torch's threads mostly wait for one another over a small batch, and more so while
codecs take turns on the same cores. Giving each core its own batch is much faster.
"""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import repeat
from typing import TypeVar

import torch

from lowlight_torch.cli.batch.engine import Engine, Item, Results

T = TypeVar("T")

_MOST_AT_ONCE = 4  # the Python between torch's operations runs under one lock
_SMALL_PIXELS = 2_500_000  # a larger batch keeps all threads busy, and needs the memory


def ahead(items: Iterable[T], count: int) -> Generator[T, None, None]:
    """The items, each once `count` more have been taken, and whatever taking them starts."""
    waiting: deque[T] = deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > count:
            yield waiting.popleft()
    yield from waiting


def prefetched(items: Iterator[T], pool: ThreadPoolExecutor, count: int) -> Iterator[T]:
    """The items, up to the first empty one. The pool's one thread takes `count` in advance."""
    for taken in ahead((pool.submit(next, items, None) for _ in repeat(None)), count):
        if not (item := taken.result()):
            return
        yield item


def computed(batches: Iterable[list[Item[T]]], engine: Engine) -> Generator[Results[T], None, None]:
    """The results of each batch, in order."""
    if engine.is_on_cpu:
        return _side_by_side(batches, engine)
    return (results() for results in ahead(map(engine.start, batches), 1))


def _side_by_side(
    batches: Iterable[list[Item[T]]], engine: Engine
) -> Generator[Results[T], None, None]:
    threads = torch.get_num_threads()
    at_once = 1 if engine.is_compiled else min(threads, _MOST_AT_ONCE)
    running: deque[Future[Results[T]]] = deque()
    pool = ThreadPoolExecutor(at_once, initializer=_use_threads, initargs=(threads // at_once,))
    try:
        for index, batch in enumerate(batches):
            # The first batch goes alone: torch imports parts of itself on first use.
            if at_once > 1 and index > 0 and len(batch) * batch[0].pixels <= _SMALL_PIXELS:
                running.append(pool.submit(engine.run, batch))
                if len(running) > at_once:
                    yield running.popleft().result()
            else:
                while running:
                    yield running.popleft().result()
                yield engine.run(batch)
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        if at_once > 1:
            torch.set_num_threads(threads)


def _use_threads(count: int) -> None:
    """Set the count for this thread. It is also torch's default for threads started later."""
    torch.get_num_threads()  # a thread's first call into torch resets it to that default
    torch.set_num_threads(count)
