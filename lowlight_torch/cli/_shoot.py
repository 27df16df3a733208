"""Making one picture of each group of photos in a shoot, whatever combines them."""

import os
import re
from argparse import Namespace
from collections import Counter, deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice

from lowlight_torch.cli import _files
from lowlight_torch.cli._combiner import Combiner
from lowlight_torch.cli._errors import FAILED, UsageError, one_line
from lowlight_torch.cli._find import is_same
from lowlight_torch.cli._grouping import Grouping, by_count, by_time
from lowlight_torch.cli._plan import Job, Plan, plan_results
from lowlight_torch.cli._report import Report
from lowlight_torch.cli._run import fail, summary, work_through
from lowlight_torch.cli._team import Team
from lowlight_torch.io._formats import FORMATS, Format


def run_shoot(arguments: Namespace, combiner: Combiner, team: Team) -> int:
    if arguments.reference is not None and not re.fullmatch(r"-?[0-9]+", arguments.reference):
        raise UsageError(
            f"expected a place in each {combiner.noun} for --reference, from 0, "
            f"got {arguments.reference!r}"
        )
    plan = _plan(arguments)
    targets = {job.source: job.target for job in plan.jobs if not job.is_clip}
    if arguments.group:
        grouping = by_count(targets, arguments.group)
    else:
        grouping = by_time(targets, combiner.divide, combiner.why_alone, arguments.max_pixels)
    groups = {group[0]: group for group in grouping.groups}
    how = combiner.prepare(map(len, grouping.groups))

    jobs = [Job(first, targets[first]) for first in groups]
    names = {source.path: source.relative for source in plan.found.images}
    share = team.share(jobs, ["\n".join(names[path] for path in x) for x in grouping.groups])
    failures = plan.found.failures + grouping.failures
    others = plan.found.others + len(plan.found.clips)
    rest = Counter(ungrouped=len(grouping.left_over), others=others)
    if team.leads:
        _list(grouping, targets)

    if arguments.dry_run or not jobs:
        team.gather(None)
        if not team.leads:
            return 0
        with Report(0, failures, bar=False) as report:
            if not arguments.dry_run:
                raise UsageError(f"found no {combiner.noun}s in {', '.join(arguments.inputs)}")
        print(summary(f"Found {_counted(len(jobs), combiner.noun)}", rest + report.counts))
        return FAILED if failures else 0

    work = partial(_combine_all, groups, combiner, plan.format, arguments)
    tally = work_through(share, work, team, failures, overwrite=arguments.overwrite)
    if team.leads:
        made = f"{combiner.verb} {_counted(tally.counts['done'], combiner.noun)} {how}"
        where = f"in {tally.seconds:.1f} s, into {one_line(arguments.output)}"
        print(summary(f"{made} {where}", tally.counts + rest))
    return tally.status


def describe_group(paths: Sequence[str], target: str) -> str:
    """One line, which does not repeat the first file's folder."""
    first, *others = paths
    folder = os.path.dirname(first)
    names = (os.path.basename(x) if os.path.dirname(x) == folder else x for x in others)
    return one_line(f"{', '.join([first, *names])} -> {target}")


def _plan(arguments: Namespace) -> Plan:
    """A name for every photo's result, as `enhance` gives it. Each group uses that of its first."""
    format = FORMATS.get(arguments.format)
    plan = plan_results(arguments.inputs, arguments.output, format, overwrite=True)
    for job in plan.jobs:
        if not job.is_clip and is_same(job.source, job.target):
            raise UsageError(f"a result could replace {job.source}; name another folder")
    return plan


def _list(grouping: Grouping, targets: dict[str, str]) -> None:
    lines = [describe_group(group, targets[group[0]]) for group in grouping.groups]
    lines += [one_line(f"{path}: left over, as {why}") for path, why in grouping.left_over.items()]
    for line in lines:
        print(line, flush=True)


def _combine_all(
    groups: dict[str, list[str]],
    combiner: Combiner,
    format: Format | None,
    arguments: Namespace,
    jobs: list[Job],
    report: Report,
) -> None:
    """The next group is decoded while one is combined. Groups are large, so no more are held."""

    def load(job: Job) -> list[_files.Photo]:
        return [_files.load(path, arguments) for path in groups[job.source]]

    with ThreadPoolExecutor(1) as reader:
        loads = (reader.submit(load, job) for job in jobs)
        loading = deque(islice(loads, 1))
        for job in jobs:
            loading.extend(islice(loads, 1))
            try:
                result, sources = combiner.combine(groups[job.source], loading.popleft().result())
                _files.save(job.target, result, sources, format or sources[0].format, arguments)
            except Exception as error:  # whatever it is, other groups may still succeed
                fail(report, error, job.source)
            else:
                report.done()


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
