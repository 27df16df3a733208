"""The processes that `torchrun` starts, or else this one alone."""

import hashlib
import json
import os
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, TypeVar

from lowlight_torch.cli._errors import UsageError

T = TypeVar("T")

_LONGEST_RUN = timedelta(days=20)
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
    exit status only after every process has finished.
    """

    def __init__(self) -> None:
        self._rank = _torchrun_variable("RANK", 0)
        self._size = _torchrun_variable("WORLD_SIZE", 1)
        self._round = 0
        self.leads = self._rank == 0
        if self._size > 1:
            from torch import distributed

            store, _, _ = next(distributed.rendezvous("env://", timeout=_LONGEST_RUN))
            attempt = _torchrun_variable("TORCHELASTIC_RESTART_COUNT", 0)
            self._store = distributed.PrefixStore(f"lowlight/{attempt}", store)

    def share(self, items: Sequence[T], names: Sequence[str]) -> Sequence[T]:
        """This process's part of a list, once all are known to hold the same `names`."""
        digest = hashlib.sha256(os.fsencode("\0".join(names))).hexdigest()
        if len(set(self.gather(digest))) > 1:
            raise UsageError("the processes see different files; all need the same inputs")
        return items[self._rank :: self._size]

    def gather(self, value: Any) -> list[Any]:
        """Wait for all processes, and return each one's value. It must suit JSON."""
        if self._size == 1:
            return [value]
        self._round += 1
        self._post(json.dumps(value))
        values = [json.loads(self._fetch(rank)) for rank in range(self._size)]
        # The leader may host the store, so it must be the last to leave.
        self._store.set(f"{self._round}/{self._rank}/left", "")
        if self.leads:
            self._store.wait([f"{self._round}/{rank}/left" for rank in range(self._size)])
        return values

    def _post(self, text: str) -> None:
        key, starts = f"{self._round}/{self._rank}", range(0, len(text), _VALUE_BYTES)
        for part, start in enumerate(starts):
            self._store.set(f"{key}/{part}", text[start : start + _VALUE_BYTES])
        self._store.set(key, str(len(starts)))

    def _fetch(self, rank: int) -> bytes:
        key = f"{self._round}/{rank}"
        parts = int(self._store.get(key))
        return b"".join(self._store.get(f"{key}/{part}") for part in range(parts))
