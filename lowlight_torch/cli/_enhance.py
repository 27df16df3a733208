"""`lowlight enhance`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from lowlight_torch.cli import _files
from lowlight_torch.cli._engine import Engine, Item
from lowlight_torch.cli._errors import one_line
from lowlight_torch.cli._model import build_method, choose_device
from lowlight_torch.cli._pipeline import process
from lowlight_torch.cli._plan import Job, plan_results
from lowlight_torch.cli._report import Report, note
from lowlight_torch.cli._run import fail, summary, work_through
from lowlight_torch.cli._team import Team
from lowlight_torch.io._clips.containers import NEEDS_LIBRARY
from lowlight_torch.io._formats import FORMATS, Format
from lowlight_torch.io._write import stored_dtype


def run(arguments: Namespace) -> int:
    with Team() as team:
        return _run(arguments, team)


def _run(arguments: Namespace, team: Team) -> int:
    jobs, format, found = plan_results(
        arguments.inputs,
        arguments.output,
        FORMATS.get(arguments.format),
        overwrite=arguments.overwrite,
    )
    device = choose_device(arguments.device)
    method = build_method(arguments.method, arguments.settings, device)
    engine = Engine(method, device, batch_size=arguments.batch_size, compile=arguments.compile)

    # Share first, then skip: what exists changes as soon as any process starts writing.
    clips = found.clips if any(job.is_clip for job in jobs) else []
    if found.clips and not clips and team.leads:
        more = f" with {len(found.clips) - 1} more" if len(found.clips) > 1 else ""
        note(found.clips[0].path, f"passed over{more}: {NEEDS_LIBRARY}")
    share = team.share(jobs, [source.relative for source in found.images + clips])

    def work(to_do: list[Job], report: Report) -> None:
        _enhance_all([j for j in to_do if not j.is_clip], format, engine, report, arguments)
        if clip_jobs := [job for job in to_do if job.is_clip]:
            from lowlight_torch.cli._clips import enhance_clips  # it imports PyAV

            failed = partial(fail, report)
            enhance_clips(clip_jobs, method, device, report, failed, arguments, bar=team.leads)

    tally = work_through(share, work, team, found.failures, overwrite=arguments.overwrite)
    if team.leads:
        tally.counts["others"] += found.others + len(found.clips) - len(clips)
        how = f"with {arguments.method} on {device.type} in {tally.seconds:.1f} s"
        print(_summary(tally.counts, how, arguments.output))
    return tally.status


def _enhance_all(
    jobs: Sequence[Job], format: Format | None, engine: Engine, report: Report, arguments: Namespace
) -> None:
    def load(job: Job) -> Item[tuple[str, _files.Photo]] | None:
        try:
            photo = _files.load(job.source, arguments)
        except (OSError, MemoryError) as error:
            report.failed(error, job.source)
            return None
        return Item(job.source, (photo.pixels,), (job.target, photo))

    def finish(item: Item[tuple[str, _files.Photo]], result: np.ndarray) -> None:
        target, photo = item.context
        try:
            _files.save(target, result, [photo], format or photo.format, arguments)
        except (OSError, MemoryError) as error:
            fail(report, error, target)
            return
        if format is None and stored_dtype(photo.dtype, photo.format) != photo.dtype:
            note(target, "written with 8 bits; --format png keeps the depth of the original")
        report.done()

    process(jobs, load, engine, finish, report)


def _summary(counts: Counter[str], how: str, output: str) -> str:
    kinds = (("image", counts["done"]), ("clip", counts["clips"]))
    made = " and ".join(f"{count} {kind}{'s' * (count != 1)}" for kind, count in kinds if count)
    return summary(f"Enhanced {made or '0 images'} {how}, into {one_line(output)}", counts)
