"""Overlapping decoding, compute and encoding, with a bounded number of images in memory."""

import os
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from typing import TypeVar

import numpy as np

from lowlight_torch.cli._engine import Engine, Item
from lowlight_torch.cli._lanes import computed
from lowlight_torch.cli._report import Report
from lowlight_torch.cli._team import local_size

S = TypeVar("S")
T = TypeVar("T")

_MOST_THREADS = 16
_WAITING_BATCHES = 2  # enough for landscape and portrait photos to fill a batch each


def process(
    tasks: Iterable[S],
    load: Callable[[S], Item[T] | None],
    engine: Engine,
    finish: Callable[[Item[T], np.ndarray], None],
    report: Report,
) -> None:
    """Load, compute and finish each task. `load` returns None for one that it reported as failed.

    Codecs release the GIL, so threads serve. An error in `load` or `finish` ends the run, after
    the files that are being written are whole.
    """
    threads = _thread_count()
    readers, batcher, writers = (ThreadPoolExecutor(count) for count in (threads, 1, threads))
    writing: deque[Future[None]] = deque()
    batches = _one_ahead(_batched(_loaded(tasks, load, readers, threads), engine), batcher)
    try:
        with closing(computed(batches, engine)) as computed_batches:
            for results in computed_batches:
                for item, result in results:
                    if isinstance(result, Exception):
                        report.failed(result, item.path)
                    else:
                        writing.append(writers.submit(finish, item, result))
                while len(writing) > max(threads, len(results)):
                    writing.popleft().result()
        while writing:
            writing.popleft().result()
    finally:
        for pool in (writers, readers, batcher):
            pool.shutdown(cancel_futures=True)


def _one_ahead(batches: Iterator[list[T]], pool: ThreadPoolExecutor) -> Iterator[list[T]]:
    """Gather the next batch while the caller works on this one."""
    upcoming = pool.submit(next, batches, None)
    while batch := upcoming.result():
        upcoming = pool.submit(next, batches, None)
        yield batch


def _loaded(
    tasks: Iterable[S], load: Callable[[S], Item[T] | None], pool: ThreadPoolExecutor, ahead: int
) -> Iterator[Item[T]]:
    """As `pool.map`, which would load everything at once."""
    submitted = (pool.submit(load, task) for task in tasks)
    loading = deque(islice(submitted, ahead))
    while loading:
        item = loading.popleft().result()
        loading.extend(islice(submitted, 1))
        if item is not None:
            yield item


def _batched(items: Iterable[Item[T]], engine: Engine) -> Iterator[list[Item[T]]]:
    """Group items by kind. When too many wait for company, the oldest group goes as it is."""
    groups: dict[Hashable, list[Item[T]]] = {}
    for item in items:
        groups.setdefault(item.kind, []).append(item)
        if len(groups[item.kind]) >= engine.batch_size(item):
            yield groups.pop(item.kind)
        while sum(len(g) / engine.batch_size(g[0]) for g in groups.values()) > _WAITING_BATCHES:
            yield groups.pop(next(iter(groups)))
    yield from groups.values()


def _thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min((cores or 1) // local_size(), _MOST_THREADS))
