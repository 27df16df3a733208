"""The processes that `torchrun` starts, or else this one alone."""

import json
import os
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from functools import cache, cached_property
from typing import Any, TypeVar

import torch
from torch import distributed

from lowlight_torch.cli.batch.record import digest
from lowlight_torch.cli.errors import UsageError

T = TypeVar("T")

_TIME_TO_MEET, _LONGEST_SILENCE, _POLL_SECONDS = 600, 45, 0.05
_LOST = "lost another process; finished files are kept, and the same command does the rest"


def torchrun(name: str) -> int:
    """A rank or a size. Clusters set RANK without torchrun too, and it must skip no files then."""
    return int(os.environ[name]) if "TORCHELASTIC_RUN_ID" in os.environ else int("SIZE" in name)


def require_alone() -> None:
    if torchrun("WORLD_SIZE") > 1:
        raise UsageError("this makes one picture, so run it without torchrun")


class Workers:
    """Shares out files and collects results, in a process group of its own. It must be closed.

    torchrun kills all processes when one exits with an error, so only the leader reports and
    fails, after all have finished.
    """

    def __init__(self) -> None:
        self._rank, self._size = torchrun("RANK"), torchrun("WORLD_SIZE")
        self._is_done, self._is_closed = threading.Event(), False
        self._pool, self.is_leader = ThreadPoolExecutor(1), self._rank == 0

    def share(self, items: Sequence[T], names: Sequence[str]) -> Sequence[T]:
        """This process's part of a list, once all are known to hold the same `names`."""
        if len(set(self._exchange(digest(names)))) > 1:
            raise UsageError("the processes see different files; all need the same inputs")
        self._pulse = self._pool.submit(self._keep_in_touch)
        return items[self._rank :: self._size]

    def gather(self, value: Any) -> list[Any]:
        """Wait for all processes, and return each one's value. It must suit JSON."""
        self._is_done.set()
        self._pulse.result()
        return self._exchange(value)

    def close(self) -> None:
        self._is_closed = True
        self._is_done.set()
        self._pool.shutdown()

    def _keep_in_touch(self) -> None:
        """Meet each second, so that the group's time limit ends only a wait for the dead."""
        while not all(self._exchange(self._is_done.wait(1))) and not self._is_closed:
            pass

    def _exchange(self, value: Any) -> list[Any]:
        if self._size == 1:
            return [value]
        text = json.dumps(value).encode()
        try:
            longest = int(self._all_of(torch.tensor([len(text)])).max())
            rows = self._all_of(torch.frombuffer(bytearray(text.ljust(longest)), dtype=torch.uint8))
        except RuntimeError as error:  # the class of all that the store and the group raise
            raise OSError(_LOST) from error
        return [json.loads(row.tobytes()) for row in rows.numpy()]

    def _all_of(self, own: torch.Tensor) -> torch.Tensor:
        rows = own.new_empty(self._size, len(own))
        self._group.allgather([list(rows)], [own]).wait()
        return rows

    @cached_property
    def _group(self) -> Any:
        """The store outlives commands and restarts, so the leader names each meeting afresh."""
        store, answered = _store(), 0
        ticket = store.add("tickets", 1)
        name = str(ticket) if self.is_leader else store.get(f"answer/{ticket}").decode()
        store.add(f"{name}/present", 1)
        for _ in range(round(_TIME_TO_MEET / _POLL_SECONDS)):
            if store.add(f"{name}/present", 0) >= self._size:
                break
            while self.is_leader and answered < store.add("tickets", 0):
                store.set(f"answer/{(answered := answered + 1)}", name)
            time.sleep(_POLL_SECONDS)
        keys, limit = distributed.PrefixStore(name, store), timedelta(seconds=_LONGEST_SILENCE)
        with open(os.dup(1)) as stdout, open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)  # where the Gloo of torch 2.9 would greet amid our JSON
            try:
                return distributed.ProcessGroupGloo(keys, self._rank, self._size, limit)
            finally:
                os.dup2(stdout.fileno(), 1)


@cache
def _store() -> "distributed.Store":
    store, _, _ = next(distributed.rendezvous("env://", timeout=timedelta(seconds=_TIME_TO_MEET)))
    return distributed.PrefixStore("lowlight", store)
