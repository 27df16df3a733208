"""Sorting a shoot's photos into the groups that each give one picture."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from lowlight_torch.cli.batch.capture import Capture, read_capture
from lowlight_torch.cli.errors import describe

# A longer pause than this many seconds, beyond the exposure itself, ends a series.
_PAUSE = 3
# Many cameras state whole seconds.
_CLOCK_STEP = 1
# Half of the least step that cameras bracket by, in stops.
_SAME_EXPOSURE = 1 / 6
# Automatic exposure may wander by a third of a stop within a burst.
_BURST_DRIFT = 1 / 2


class Shot(NamedTuple):
    path: str
    capture: Capture


# From photos taken in quick succession, in that order, to the groups among them.
Divide = Callable[[Sequence[Shot]], Iterable[Sequence[Shot]]]


@dataclass
class Grouping:
    """Each group's files by name, why each other file is left over, and a line for each failure."""

    groups: list[list[str]] = field(default_factory=list)
    left_over: dict[str, str] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)


def by_count(paths: Iterable[str], count: int) -> Grouping:
    """Every `count` files of a folder, in the order of their names."""
    grouping = Grouping()
    for roll in _rolls(paths):
        end = len(roll) - len(roll) % count
        grouping.groups += [roll[start : start + count] for start in range(0, end, count)]
        grouping.left_over |= dict.fromkeys(roll[end:], f"too few remain for a group of {count}")
    return grouping


def by_time(paths: Iterable[str], divide: Divide, why_alone: str, max_pixels: int) -> Grouping:
    """The groups that `divide` finds in each series that one camera took without a pause."""
    grouping = Grouping()
    for roll in _rolls(paths):
        cameras = defaultdict(list)
        for path in roll:
            try:
                capture = read_capture(path, max_pixels)
            except (OSError, MemoryError) as error:
                grouping.failures.append(describe(error, path))
                continue
            if capture:
                cameras[capture.camera].append(Shot(path, capture))
            else:
                grouping.left_over[path] = "it states no time of capture; --group N goes by name"
        for series in (series for shots in cameras.values() for series in _series(shots)):
            for group in divide(series):
                if len(group) > 1:
                    grouping.groups.append(sorted((shot.path for shot in group), key=name_order))
                elif len(series) > 1:
                    grouping.left_over[group[0].path] = why_alone
                else:
                    grouping.left_over[group[0].path] = "no other photo was taken with it"
    return grouping


def brackets_in(series: Sequence[Shot]) -> Iterator[Sequence[Shot]]:
    """Brackets may follow each other with no pause, but none holds an exposure twice."""
    # Under automatic exposure the shutter follows the light, and only the bias repeats.
    biases = [shot.capture.bias for shot in series]
    is_biased = None not in biases and len(set(biases)) > 1
    exposures = biases if is_biased else [shot.capture.stops for shot in series]
    pauses = [0, *(_pause(*pair) for pair in pairwise(series))]
    start = 0
    for index, exposure in enumerate(exposures):
        if twins := [i for i in range(start, index) if _is_same(exposures[i], exposure)]:
            # The new bracket began somewhere after the twin: here, unless a pause says otherwise.
            cut = max(range(twins[-1] + 1, index + 1), key=pauses.__getitem__)
            cut = cut if pauses[cut] > pauses[index] + _CLOCK_STEP else index
            yield series[start:cut]
            start = cut
    yield series[start:]


def bursts_in(series: Sequence[Shot]) -> Iterator[Sequence[Shot]]:
    """A burst ends where the exposure changes, if the photos state theirs."""
    start = 0
    for index, shot in enumerate(series):
        first, own = series[start].capture.stops, shot.capture.stops
        if first is not None and own is not None and abs(own - first) > _BURST_DRIFT:
            yield series[start:index]
            start = index
    yield series[start:]


def _is_same(first: float | None, second: float | None) -> bool:
    return first is not None and second is not None and abs(first - second) < _SAME_EXPOSURE


def _series(shots: Iterable[Shot]) -> list[list[Shot]]:
    series: list[list[Shot]] = []
    for shot in sorted(shots, key=lambda shot: shot.capture.time):
        if series and _pause(series[-1][-1], shot) <= _PAUSE:
            series[-1].append(shot)
        else:
            series.append([shot])
    return series


def _pause(earlier: Shot, later: Shot) -> float:
    """The time may mark either end of an exposure, and a dark frame as long may follow it."""
    busy = 2 * max(earlier.capture.shutter, later.capture.shutter)
    return max(later.capture.time - earlier.capture.time - busy, 0)


def _rolls(paths: Iterable[str]) -> Iterable[list[str]]:
    """Each folder's files by name. Further formats of one photo make rolls of their own."""
    rolls, copies = defaultdict(list), Counter[str]()
    for path in sorted(paths, key=name_order):
        stem = os.path.splitext(path)[0]
        rolls[os.path.dirname(path), copies[stem]].append(path)
        copies[stem] += 1
    return rolls.values()


def name_order(path: str) -> list[str | int]:
    """Numbers count by their value, so that 9 comes before 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]
