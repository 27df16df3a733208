"""What the user sees while files are worked on: a line for each failure, and a progress bar."""

import sys
import threading
from collections import Counter
from types import TracebackType
from typing import Self

from tqdm import tqdm

from lowlight_torch.cli._errors import describe, one_line


def note(path: str, remark: str) -> None:
    tqdm.write(one_line(f"lowlight: {path}: note: {remark}"), file=sys.stderr)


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
            self._count("failed", line)

    def done(self, outcome: str = "done") -> None:
        self._count(outcome)

    def failed(self, error: BaseException, path: str) -> None:
        self._count("failed", describe(error, path))

    def _count(self, outcome: str, line: str | None = None) -> None:
        with self._lock:
            if line:
                tqdm.write(f"lowlight: {line}", file=sys.stderr)
            self.counts[outcome] += 1
            self._bar.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self._bar.close()
