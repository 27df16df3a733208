"""The processes that `torchrun` starts, or else this one alone."""

import hashlib
import json
import os
import socket
import time
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, Self, TypeVar

from lowlight_torch.cli._errors import UsageError
from lowlight_torch.cli._heartbeat import Heartbeat

T = TypeVar("T")

_TIME_TO_CONNECT = timedelta(seconds=60)
_POLL_SECONDS = 0.1
_VALUE_BYTES = 1 << 22  # the store refuses values above 8 MB


def _torchrun_variable(name: str, otherwise: int) -> int:
    # Clusters set RANK for other reasons too. Obeying it there would silently skip files.
    return int(os.environ[name]) if "TORCHELASTIC_RUN_ID" in os.environ else otherwise


def local_rank() -> int:
    return _torchrun_variable("LOCAL_RANK", 0)


def local_size() -> int:
    return _torchrun_variable("LOCAL_WORLD_SIZE", 1)


def require_alone() -> None:
    if _torchrun_variable("WORLD_SIZE", 1) > 1:
        raise UsageError("this makes one picture, so run it without torchrun")


class Team:
    """Shares out files and collects results. Only the leader reports and fails.

    torchrun kills all processes when one exits with an error, so a damaged file may show in an
    exit status only after every process has finished. Enter the team before any slow step: from
    then on the others know that this process lives, and it ends if one of them is lost.
    """

    def __init__(self) -> None:
        self._rank = _torchrun_variable("RANK", 0)
        self._size = _torchrun_variable("WORLD_SIZE", 1)
        self._round = 0
        self.leads = self._rank == 0

    def __enter__(self) -> Self:
        if self._size > 1:
            from torch import distributed

            try:
                store, _, _ = next(distributed.rendezvous("env://", timeout=_TIME_TO_CONNECT))
            except distributed.DistError as error:
                raise OSError("lost process 0, or another, before the work began") from error
            attempt = _torchrun_variable("TORCHELASTIC_RESTART_COUNT", 0)
            self._store = distributed.PrefixStore(f"lowlight/{attempt}", store)
            self._heartbeat = Heartbeat(self._store, self._rank, self._size)
        return self

    def __exit__(self, *_: object) -> None:
        if self._size > 1:
            self._heartbeat.stop()

    def share(self, items: Sequence[T], names: Sequence[str]) -> Sequence[T]:
        """This process's part of a list, once all are known to hold the same `names`."""
        if self._size > 1:
            digest = hashlib.sha256(os.fsencode("\0".join(names))).hexdigest()
            digests, hosts = zip(*self._exchange((digest, socket.gethostname())), strict=True)
            self._heartbeat.hosts = dict(enumerate(hosts))
            if len(set(digests)) > 1:
                self.gather(None)
                raise UsageError("the processes see different files; all need the same inputs")
        return items[self._rank :: self._size]

    def gather(self, value: Any) -> list[Any]:
        """The last step: wait for all processes, and return each one's value. It must suit JSON."""
        return [value] if self._size == 1 else self._exchange(value, is_last=True)

    def _exchange(self, value: Any, *, is_last: bool = False) -> list[Any]:
        self._round += 1
        keys = [f"{self._round}/{rank}" for rank in range(self._size)]
        try:
            self._post(json.dumps(value))
            self._wait(keys)
            values = [json.loads(self._fetch(rank)) for rank in range(self._size)]
            # The leader may host the store, so it must be the last to leave.
            if is_last and self.leads:
                self._wait([f"{key}/left" for key in keys[1:]])
            elif is_last:
                self._heartbeat.stop()
                self._store.set(f"{keys[self._rank]}/left", "")
        except RuntimeError:  # the store is gone
            self._heartbeat.leave()
        return values

    def _wait(self, keys: list[str]) -> None:
        """With no limit, and without holding the connection that the heartbeat needs too."""
        while not self._store.check(keys):
            time.sleep(_POLL_SECONDS)

    def _post(self, text: str) -> None:
        key, starts = f"{self._round}/{self._rank}", range(0, len(text), _VALUE_BYTES)
        for part, start in enumerate(starts):
            self._store.set(f"{key}/{part}", text[start : start + _VALUE_BYTES])
        self._store.set(key, str(len(starts)))

    def _fetch(self, rank: int) -> bytes:
        key = f"{self._round}/{rank}"
        parts = int(self._store.get(key))
        return b"".join(self._store.get(f"{key}/{part}") for part in range(parts))
