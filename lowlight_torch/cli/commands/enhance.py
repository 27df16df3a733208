"""`lowlight enhance`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np

from lowlight_torch.cli import photo_files
from lowlight_torch.cli.batch.claim import Claim
from lowlight_torch.cli.batch.engine import Engine, Item
from lowlight_torch.cli.batch.pipeline import process
from lowlight_torch.cli.batch.plan import Job, plan_results
from lowlight_torch.cli.batch.run import counted, work_through
from lowlight_torch.cli.batch.workers import torchrun
from lowlight_torch.cli.clips.containers import NEEDS_LIBRARY
from lowlight_torch.cli.model import build_method, choose_device
from lowlight_torch.cli.report import Report, note
from lowlight_torch.cli.settings import chosen
from lowlight_torch.io._read import Picture


def run(arguments: Namespace) -> int:
    jobs, format, found = plan_results(arguments)
    device = choose_device(arguments.device)
    method = build_method(arguments.method, arguments.settings, device)
    recipe = arguments.method, chosen(arguments.method, arguments.settings)
    engine = Engine(method, device, batch_size=arguments.batch_size, compile=arguments.compile)
    if found.clips and not find_spec("av") and torchrun("RANK") == 0:
        more = f" with {len(found.clips) - 1} more" if len(found.clips) > 1 else ""
        note(found.clips[0].path, f"passed over{more}: {NEEDS_LIBRARY}")
        found.passed["others"] += len(found.clips)

    def load(job: Job) -> Item[tuple[Claim, Picture]] | str:
        claim = Claim(job, recipe, arguments)
        if outcome := claim.why_done():
            return outcome
        (photo,) = photo_files.load_all(claim, format, arguments)
        return Item(job.source, (photo.pixels,), (claim, photo))

    def finish(context: tuple[Claim, Picture], result: np.ndarray) -> None:
        photo_files.save(context[0], result, context[1:], format, arguments)

    def work(share: Sequence[Job], report: Report) -> None:
        photos = [(job.source, job) for job in share if not job.is_clip]
        process(photos, load, engine, finish, report)
        if clips := [job for job in share if job.is_clip]:
            from lowlight_torch.cli.clips.enhancing import enhance_clips  # it imports PyAV

            enhance_clips(clips, method, recipe, device, report, arguments)

    def made(counts: Counter[str]) -> str:
        kinds = (("image", counts["done"]), ("clip", counts["clips"]))
        words = " and ".join(counted(count, kind) for kind, count in kinds if count)
        return f"Enhanced {words or '0 images'} with {arguments.method} on {device.type}"

    return work_through(jobs, work, found, made, arguments.output)
