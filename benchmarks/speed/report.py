"""Printing tables, and keeping their rows so that a run can be resumed."""

import json
import statistics
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

from benchmarks._common import print_table

# Each column's heading and text.
Row = dict[str, str]
# Stands for the ratio of a method that the baseline lacks.
NEW = "new"


class Report:
    def __init__(self, path: Path | None, setup: str) -> None:
        """Rows that the file holds for another `setup` are kept, but not used."""
        self._path = path
        self._setups = json.loads(path.read_text()) if path and path.exists() else {}
        self._tables = self._setups.setdefault(setup, {})

    def table(self, title: str, names: Iterable[str], measure: Callable[[str], Row]) -> None:
        """Print a row for each method, then the geometric mean of each column of ratios."""
        names, done = list(names), self._tables.setdefault(title, {})
        if not names:
            return

        def rows() -> Iterator[Row]:
            for name in names:
                if name not in done:
                    done[name] = measure(name)
                    self._save()
                yield {"method": f"`{name}`", **done[name]}

        first = next(remaining := rows())
        print_table(title, list(first), (list(row.values()) for row in chain([first], remaining)))
        for heading in done[names[0]]:
            cells = [done[name][heading] for name in names if done[name][heading] not in (NEW, "")]
            if len(cells) > 2 and all(cell.endswith("x") for cell in cells):
                mean = statistics.geometric_mean(float(cell[:-1]) for cell in cells)
                print(f"\nGeometric mean of '{heading}': {mean:.2f}x")

    def _save(self) -> None:
        if self._path:
            partial = self._path.with_name(f"{self._path.name}.partial")
            partial.write_text(json.dumps(self._setups, indent=1))
            partial.replace(self._path)
