"""The clips of `lowlight enhance`, one after the other. Importing this needs PyAV."""

import copy
import os
import shlex
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import nn

from lowlight_torch.cli._clip_damage import Faults, survey
from lowlight_torch.cli._clip_stream import stream_clip
from lowlight_torch.cli._plan import Job, is_transport_stream, make_parent
from lowlight_torch.cli._report import Report, note
from lowlight_torch.io._atomic import open_atomically
from lowlight_torch.io._clips.containers import container_of_name
from lowlight_torch.io._clips.frames import PerceptualQuantizer
from lowlight_torch.io._clips.reader import NoVideo, Reader
from lowlight_torch.io._types import Refusal
from lowlight_torch.video import VideoEnhancer

_PQ_TO_HLG = "zscale=t=arib-std-b67:npl=1000 -c:v libx265 -crf 14 -c:a copy"
_USUAL_PQ_COLOURS = "setparams=color_primaries=bt2020:colorspace=bt2020nc,"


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
            with _quiet_encoders():
                remarks = _enhance(job, enhancer, device, arguments, bar)
        except Refusal as refusal:
            cause = _cause(refusal, job.source)
            # Transport streams in a folder never fail a run, as scripts rely on that.
            is_extra = job.source not in arguments.inputs and is_transport_stream(job.source)
            if is_extra or isinstance(refusal, NoVideo):
                note(job.source, f"passed over: {cause}")
                report.done("others")
            else:
                fail(Refusal(cause), job.source)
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
        faults = Faults(salvage=arguments.salvage)
        reader = Reader(source, arguments.max_pixels, faults.add)
        remarks = survey(reader, faults)
        make_parent(job.target)
        with open_atomically(job.target, overwrite=arguments.overwrite) as target:
            remarks |= stream_clip(
                reader,
                faults,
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
    return sorted(remarks)


def _cause(refusal: Refusal, path: str) -> str:
    if not isinstance(refusal, PerceptualQuantizer):
        return str(refusal)
    source = os.path.abspath(path)  # which FFmpeg takes for neither an option nor a URL
    target = f"{os.path.splitext(source)[0]}-hlg.mkv"
    steps = _PQ_TO_HLG if refusal.args[0] else _USUAL_PQ_COLOURS + _PQ_TO_HLG
    command = f"ffmpeg -i {shlex.quote(source)} -vf {steps} {shlex.quote(target)}"
    return f"it is HDR (PQ), and the methods take SDR or HLG; convert it with: {command}"


@contextmanager
def _quiet_encoders() -> Iterator[None]:
    """Only this variable keeps the banner of SVT-AV1 off stderr."""
    was_set = "SVT_LOG" in os.environ
    os.environ.setdefault("SVT_LOG", "0")
    try:
        yield
    finally:
        if not was_set:
            del os.environ["SVT_LOG"]
