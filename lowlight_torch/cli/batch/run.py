"""Working through a process's share of the jobs, and accounting for every one of them."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing

from lowlight_torch.cli.batch.find import Found
from lowlight_torch.cli.batch.plan import Job
from lowlight_torch.cli.batch.workers import Workers
from lowlight_torch.cli.errors import FAILED, INTERRUPTED, one_line
from lowlight_torch.cli.report import DiskFull, Report
from lowlight_torch.io._atomic import remove_partials

_OUTCOMES = {
    "existing": "already there",
    "unrecorded": "there with no record of how they were made (--overwrite redoes them)",
    "ungrouped": "left over",
    "others": "passed over (not images)",
    "results": "passed over (earlier results)",
    "failed": "failed",
    "left": "not reached (the same command goes on from here)",
}


def work_through(
    jobs: Sequence[Job],
    work: Callable[[Sequence[Job], Report], None],
    found: Found,
    made: Callable[[Counter[str]], str],
    output: str,
) -> int:
    """Give `work` this process's jobs, and print a summary that begins with what was `made`."""
    names = {source.path: source.relative for source in found.images + found.clips}
    with closing(Workers()) as workers:
        listing = ["\n".join(names[path] for path in job.sources) for job in jobs]
        share = workers.share(jobs, listing)
        remove_partials(job.target for job in share)
        start, status = time.perf_counter(), 0
        failures = found.failures if workers.is_leader else []
        with closing(Report(len(share), failures, bar=workers.is_leader)) as report:
            try:
                work(share, report)
            except DiskFull:
                pass
            except KeyboardInterrupt:
                status = INTERRUPTED
        counts = report.counts + Counter(left=len(share) + len(failures) - report.counts.total())
        counts = counts if status else sum(map(Counter, workers.gather(counts)), Counter())
    if workers.is_leader:
        where = f"in {time.perf_counter() - start:.1f} s, into {one_line(output)}"
        print(summary(f"{made(counts)} {where}", counts + found.passed))
    return status or FAILED * bool(counts["failed"] and workers.is_leader)


def summary(made: str, counts: Counter[str]) -> str:
    """What was made, followed by what became of the rest."""
    rest = (f"{counts[key]} {words}" for key, words in _OUTCOMES.items() if counts[key])
    return "; ".join([made, *rest])


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
