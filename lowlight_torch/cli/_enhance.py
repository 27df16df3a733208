"""`lowlight enhance`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np

from lowlight_torch.cli import _files
from lowlight_torch.cli._claim import Claim
from lowlight_torch.cli._engine import Engine, Item
from lowlight_torch.cli._model import build_method, choose_device
from lowlight_torch.cli._pipeline import process
from lowlight_torch.cli._plan import Job, plan_results
from lowlight_torch.cli._report import Report, note
from lowlight_torch.cli._run import counted, work_through
from lowlight_torch.cli._settings import chosen
from lowlight_torch.cli._team import torchrun
from lowlight_torch.io._clips.containers import NEEDS_LIBRARY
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
        (photo,) = _files.load_all(claim, format, arguments)
        return Item(job.source, (photo.pixels,), (claim, photo))

    def finish(context: tuple[Claim, Picture], result: np.ndarray) -> None:
        _files.save(context[0], result, context[1:], format, arguments)

    def work(share: Sequence[Job], report: Report) -> None:
        photos = [(job.source, job) for job in share if not job.is_clip]
        process(photos, load, engine, finish, report)
        if clips := [job for job in share if job.is_clip]:
            from lowlight_torch.cli._clips import enhance_clips  # it imports PyAV

            enhance_clips(clips, method, recipe, device, report, arguments)

    def made(counts: Counter[str]) -> str:
        kinds = (("image", counts["done"]), ("clip", counts["clips"]))
        words = " and ".join(counted(count, kind) for kind, count in kinds if count)
        return f"Enhanced {words or '0 images'} with {arguments.method} on {device.type}"

    return work_through(jobs, work, found, made, arguments.output)
