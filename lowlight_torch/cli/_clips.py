"""The clips of `lowlight enhance`, one after the other. Importing this needs PyAV."""

import copy
from argparse import Namespace
from collections.abc import Callable, Sequence

import torch
from torch import nn

from lowlight_torch.cli._clip_stream import stream_clip
from lowlight_torch.cli._plan import Job, make_parent
from lowlight_torch.cli._report import Report, note
from lowlight_torch.io._atomic import open_atomically
from lowlight_torch.io._clips.containers import container_of_name
from lowlight_torch.io._clips.reader import NoVideo, Reader
from lowlight_torch.video import VideoEnhancer


def enhance_clips(
    jobs: Sequence[Job],
    method: nn.Module,
    device: torch.device,
    report: Report,
    fail: Callable[[Exception, str], None],
    arguments: Namespace,
    *,
    bar: bool,
) -> None:
    """`fail` is given each error and its file, and may end the run by raising."""
    if arguments.compile:  # the loops over time would be unrolled anew for each length of chunk
        method = copy.deepcopy(method)
        method.compile()
    for job in jobs:
        enhancer = VideoEnhancer(method, temporal_denoise=arguments.temporal_denoise)
        try:
            remarks = _enhance(job, enhancer, device, arguments, bar)
        except NoVideo as cause:
            note(job.source, f"passed over: {cause}")
            report.done("others")
        except Exception as error:  # whatever it is, other files may still succeed
            fail(error, job.source)
        else:
            for remark in remarks:
                note(job.source, remark)
            report.done("clips")


def _enhance(
    job: Job, enhancer: VideoEnhancer, device: torch.device, arguments: Namespace, bar: bool
) -> list[str]:
    with open(job.source, "rb") as source:
        reader = Reader(source, arguments.max_pixels)
        make_parent(job.target)
        with open_atomically(job.target, overwrite=arguments.overwrite) as target:
            remarks = stream_clip(
                reader,
                target,
                container_of_name(job.target) or reader.container,
                enhancer,
                device,
                batch_size=arguments.batch_size,
                quality=arguments.quality,
                keep_metadata=not arguments.strip_metadata,
                bar=bar,
            )
            source.close()  # Windows does not let a result replace a file that is open
    return remarks
