"""Running `fuse` or `burst`: on one group of photos, or on a whole shoot."""

import os
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from lowlight_torch.cli.batch.find import Found, find_images, is_same, unwanted
from lowlight_torch.cli.batch.overlap import ahead
from lowlight_torch.cli.batch.plan import (
    Job,
    checked,
    format_of_output,
    require_folder,
    require_free,
    target_of,
)
from lowlight_torch.cli.batch.record import record_of
from lowlight_torch.cli.batch.run import counted, summary, work_through
from lowlight_torch.cli.batch.workers import require_alone, torchrun
from lowlight_torch.cli.brackets.combiner import Combiner
from lowlight_torch.cli.brackets.grouping import by_count, by_time, name_order
from lowlight_torch.cli.errors import FAILED, UsageError, one_line
from lowlight_torch.cli.report import Report, note
from lowlight_torch.io._atomic import remove_partials
from lowlight_torch.io._formats import FORMATS, format_of_name


def run_combiner(arguments: Namespace, combiner: Combiner) -> int:
    inputs, output = arguments.inputs, arguments.output
    has_folder = any(map(os.path.isdir, inputs))
    found = find_images(inputs, exclude=[output])
    names_a_file = format_of_name(output) and not os.path.isdir(output)
    if arguments.group or (has_folder and not names_a_file):
        return _run_shoot(found, arguments, combiner)
    require_alone()
    paths = sorted((x.path for x in found.images), key=name_order) if has_folder else inputs
    if has_folder and found.failures:
        raise UsageError(found.failures[0])
    for path in (results := unwanted(paths, arguments)):
        note(path, "passed over, as it is an earlier result")
    paths, parts = [path for path in paths if path not in results], f"{combiner.part}s"
    if len(paths) < 2:
        raise UsageError(f"expected two or more {parts}; for one photo use 'lowlight enhance'")
    combiner.check(paths)
    if has_folder:
        if any(is_same(path, output) for path in paths):
            raise UsageError(f"{output} is also an input; name a file outside its folder")
        groups = by_time(paths, combiner.divide, combiner.why_alone, arguments.max_pixels).groups
        if len(groups) > 1:
            many = counted(len(groups), combiner.noun)
            raise UsageError(f"{output} names one file, but there are {many}; name a folder")
    return _run_one(Job((*paths,), output), arguments, combiner)


def _run_one(job: Job, arguments: Namespace, combiner: Combiner) -> int:
    format = format_of_output(job.target, arguments.format)
    if not record_of(job.target):
        require_free(job.target, overwrite=arguments.overwrite)
    count, how, target = (
        len(job.sources),
        combiner.prepare([len(job.sources)]),
        one_line(job.target),
    )
    if arguments.dry_run:
        print(_described(job))
        return 0
    remove_partials([job.target])
    with Report(1, [], bar=False).guarding(job.source, unless=UsageError):
        is_new = combiner.start(job, format)() == "done"
        made = f"{combiner.verb} {count} {combiner.part}s {how} into {target}"
        print(made if is_new else f"{target} is already there")
        return 0
    return FAILED


def _run_shoot(found: Found, arguments: Namespace, combiner: Combiner) -> int:
    if arguments.reference is not None and not re.fullmatch(r"-?[0-9]+", arguments.reference):
        wanted = f"a place in each {combiner.noun} for --reference, from 0"
        raise UsageError(f"expected {wanted}, got {arguments.reference!r}")
    require_folder(arguments)
    results = unwanted([image.path for image in found.images], arguments)
    targets = {x.path: target_of(x, arguments) for x in found.images if x.path not in results}
    if path := next((path for path in targets if is_same(path, targets[path])), None):
        raise UsageError(f"a result could replace {path}; name another folder")
    if arguments.group:
        grouping = by_count(targets, arguments.group)
    else:
        grouping = by_time(targets, combiner.divide, combiner.why_alone, arguments.max_pixels)
    jobs = checked([Job((*x,), targets[x[0]]) for x in grouping.groups], targets, overwrite=False)
    how, format = combiner.prepare(map(len, grouping.groups)), FORMATS.get(arguments.format)
    found.failures += grouping.failures
    found.passed.update(ungrouped=len(grouping.left_over), results=len(results))
    found.passed["others"] += len(found.clips)

    def work(share: Sequence[Job], report: Report) -> None:
        """The next group is decoded while one is combined. Groups are large, so no more are."""
        with ThreadPoolExecutor(1) as reader:
            started = ((job, reader.submit(combiner.start, job, format)) for job in share)
            for job, reading in ahead(started, 1):
                with report.guarding(job.source):
                    report.count(reading.result()())

    def made(counts: Counter[str]) -> str:
        return f"{combiner.verb} {counted(counts['done'], combiner.noun)} {how}"

    if is_leader := torchrun("RANK") == 0:
        left = (one_line(f"{x}: left over, as {why}") for x, why in grouping.left_over.items())
        for line in (*map(_described, jobs), *left):
            print(line, flush=True)
    if jobs and not arguments.dry_run:
        return work_through(jobs, work, found, made, arguments.output)
    if not is_leader:
        return 0
    counts = Report(0, found.failures, bar=False).counts + found.passed
    if not arguments.dry_run:
        raise UsageError(f"found no {combiner.noun}s in {', '.join(arguments.inputs)}")
    print(summary(f"Found {counted(len(jobs), combiner.noun)}", counts))
    return FAILED if found.failures else 0


def _described(job: Job) -> str:
    """One line, which does not repeat the first file's folder."""
    folder = os.path.dirname(job.source)
    names = (os.path.basename(x) if os.path.dirname(x) == folder else x for x in job.sources[1:])
    return one_line(f"{', '.join([job.source, *names])} -> {job.target}")
