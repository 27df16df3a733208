"""Noticing that another process is gone, however long the live ones take over their work."""

import os
import sys
import threading
from typing import TYPE_CHECKING, NoReturn

from lowlight_torch.cli._errors import FAILED, one_line

if TYPE_CHECKING:
    from torch.distributed import Store

# In beats of a second, so that a pause of this process is not held against the others.
_MOST_MISSED, _MOST_MISSED_AT_START = 45, 120


class Heartbeat:
    """Raises a counter in the store each second, and ends this process if another's stands still.

    One thread talks to the store and another judges, since a call to a dead machine may block.
    """

    def __init__(self, store: "Store", rank: int, size: int) -> None:
        self.hosts: dict[int, str] = {}
        self._store, self._rank = store, rank
        self._keys = [f"beats/{each}" for each in range(size)]
        self._beats, self._missed = [0] * size, [0] * size
        self._stopped, self._leaving = threading.Event(), threading.Lock()
        self._threads = [
            threading.Thread(target=task, daemon=True) for task in (self._beat, self._judge)
        ]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopped.set()
        for thread in self._threads:
            thread.join(timeout=5)

    def leave(self) -> NoReturn:
        """End at once: the main thread may be deep in a clip. Results are written atomically."""
        with self._leaving:
            # The store goes with process 0's machine: when that is lost, and then all fall silent
            # together, or when it was the first to notice the loss of another.
            missed, own = self._missed, self._missed[self._rank]
            lost = [r for r, count in enumerate(missed) if count - own > _MOST_MISSED // 2] or [0]
            names = [f"{r} (on {self.hosts[r]})" if r in self.hosts else str(r) for r in lost]
            who = one_line(f"process{'es' * (len(lost) > 1)} {', '.join(names)}")
            advice = "finished files are kept, and the same command does the rest"
            print(f"lowlight: lost {who}; {advice}", file=sys.stderr, flush=True)
            os._exit(FAILED)

    def _beat(self) -> None:
        try:
            for key in self._keys:
                self._store.add(key, 0)  # reading a key that is not there would wait for it
            while not self._stopped.is_set():
                self._store.add(self._keys[self._rank], 1)
                self._beats = [int(count) for count in self._store.multi_get(self._keys)]
                self._stopped.wait(1)
        except RuntimeError:  # the class of all the store's errors
            if not self._stopped.is_set():
                self.leave()

    def _judge(self) -> None:
        seen = self._beats
        while not self._stopped.wait(1):
            beats = self._beats
            states = zip(beats, seen, self._missed, strict=True)
            self._missed, seen = [0 if new != old else n + 1 for new, old, n in states], beats
            for count, missed in zip(beats, self._missed, strict=True):
                if missed > (_MOST_MISSED if count else _MOST_MISSED_AT_START):
                    self.leave()
