"""Working through a process's share of the jobs, and accounting for every one of them."""

import errno
import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from lowlight_torch.cli._errors import FAILED, INTERRUPTED
from lowlight_torch.cli._plan import Job
from lowlight_torch.cli._report import Report
from lowlight_torch.cli._team import Team
from lowlight_torch.io._atomic import remove_partials

_OUTCOMES = {
    "existing": "already there (--overwrite redoes them)",
    "ungrouped": "left over",
    "others": "passed over (not images)",
    "failed": "failed",
    "left": "not reached (the same command goes on from here)",
}


class _DiskFull(Exception):
    """Ends the run, since every further result would be computed in vain."""


class Tally(NamedTuple):
    """The whole team's counts by outcome, and this process's time and exit status."""

    counts: Counter[str]
    seconds: float
    status: int


def work_through(
    share: Sequence[Job],
    work: Callable[[list[Job], Report], None],
    team: Team,
    failures: list[str],
    *,
    overwrite: bool,
) -> Tally:
    """Give `work` the jobs that have no result yet. `failures` are those of planning."""
    remove_partials(job.target for job in share)
    to_do = [job for job in share if overwrite or not os.path.isfile(job.target)]

    start, interrupted = time.perf_counter(), False
    failures = failures if team.leads else []
    with Report(len(to_do), failures, bar=team.leads) as report:
        try:
            work(to_do, report)
        except _DiskFull:
            pass
        except KeyboardInterrupt:
            interrupted = True
    counts = report.counts + Counter(existing=len(share) - len(to_do))
    counts["left"] = len(to_do) + len(failures) - report.counts.total()
    if not interrupted:
        counts = sum(map(Counter, team.gather(counts)), Counter())
    status = INTERRUPTED if interrupted else FAILED if counts["failed"] and team.leads else 0
    return Tally(counts, time.perf_counter() - start, status)


def fail(report: Report, error: Exception, path: str) -> None:
    """Count a failure, and end the work if the disk is full."""
    report.failed(error, path)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        raise _DiskFull from error


def summary(made: str, counts: Counter[str]) -> str:
    """What was made, followed by what became of the rest."""
    rest = (f"{counts[key]} {words}" for key, words in _OUTCOMES.items() if counts[key])
    return "; ".join([made, *rest])
