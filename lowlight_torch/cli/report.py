"""What the user sees while files are worked on: a line for each failure, and a progress bar."""

import errno
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from lowlight_torch.cli.errors import describe, one_line


def note(path: str, remark: str) -> None:
    tqdm.write(one_line(f"lowlight: {path}: note: {remark}"), file=sys.stderr)


class DiskFull(OSError):
    """Ends the run, since every further result would be computed in vain."""


class Report:
    """Counts `total` files as done or failed, from any thread. The bar shows only on a terminal."""

    def __init__(self, total: int, earlier_failures: list[str], *, bar: bool) -> None:
        self.counts: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._bar = tqdm(
            total=total + len(earlier_failures),
            unit="file",
            leave=False,
            disable=not (bar and sys.stderr.isatty()),
        )
        for line in earlier_failures:
            self.count("failed", line)

    def count(self, outcome: str, line: str | None = None) -> None:
        with self._lock:
            if line:
                tqdm.write(f"lowlight: {line}", file=sys.stderr)
            self.counts[outcome] += 1
            self._bar.update()

    @contextmanager
    def guarding(self, path: str, unless: type[Exception] = DiskFull) -> Iterator[None]:
        """Count an error as this file's failure: whatever it is, other files may still succeed."""
        try:
            yield
        except unless:
            raise
        except Exception as error:
            self.count("failed", describe(error, path))
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise DiskFull("stopped, as the disk is full") from error

    def close(self) -> None:
        self._bar.close()
