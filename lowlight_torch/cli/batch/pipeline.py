"""Overlapping decoding, compute and encoding, with a bounded number of images in memory."""

import os
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar

import numpy as np

from lowlight_torch.cli.batch.engine import Engine, Item
from lowlight_torch.cli.batch.overlap import ahead, computed, prefetched
from lowlight_torch.cli.batch.workers import torchrun
from lowlight_torch.cli.report import Report

S = TypeVar("S")
T = TypeVar("T")

_MOST_THREADS = 16
_WAITING_BATCHES = 2  # enough for landscape and portrait photos to fill a batch each


def process(
    tasks: Iterable[tuple[str, S]],
    load: Callable[[S], Item[T] | str],
    engine: Engine,
    finish: Callable[[T, np.ndarray], None],
    report: Report,
) -> None:
    """Load, compute and finish each file's task. `load` may give an outcome to count instead.

    Codecs release the GIL, so threads serve. If the run ends early, the files that are being
    written are finished first.
    """

    def loaded(path: str, task: S) -> Item[T] | None:
        with report.guarding(path):
            if isinstance(item := load(task), Item):
                return item
            report.count(item)
        return None

    def finished(item: Item[T], result: np.ndarray | Exception) -> None:
        with report.guarding(item.path):
            if isinstance(result, Exception):
                raise result
            finish(item.context, result)
            report.count("done")

    threads = _thread_count()
    readers, batcher, writers = (ThreadPoolExecutor(count) for count in (threads, 1, threads))
    writing: deque[Future[None]] = deque()
    loading = ahead((readers.submit(loaded, *task) for task in tasks), threads)
    batches = _batched(filter(None, (item.result() for item in loading)), engine)
    try:
        with closing(computed(prefetched(batches, batcher, 1), engine)) as computed_batches:
            for results in computed_batches:
                writing.extend(writers.submit(finished, *pair) for pair in results)
                while len(writing) > max(threads, len(results)):
                    writing.popleft().result()
        while writing:
            writing.popleft().result()
    finally:
        for pool in (writers, readers, batcher):
            pool.shutdown(cancel_futures=True)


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
    return max(1, min((cores or 1) // torchrun("LOCAL_WORLD_SIZE"), _MOST_THREADS))
