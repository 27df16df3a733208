"""The clips of `lowlight enhance`, one after the other. Importing this needs PyAV."""

import copy
import os
import shlex
from argparse import Namespace
from collections.abc import Sequence

import torch
from torch import nn

from lowlight_torch.cli.batch.claim import Claim
from lowlight_torch.cli.batch.plan import Job
from lowlight_torch.cli.batch.record import finish
from lowlight_torch.cli.clips.containers import container_of_name
from lowlight_torch.cli.clips.damage import Faults, find_damage
from lowlight_torch.cli.clips.frames import PerceptualQuantizer
from lowlight_torch.cli.clips.reader import NoVideo, Reader
from lowlight_torch.cli.clips.stream import stream_clip
from lowlight_torch.cli.report import Report, note
from lowlight_torch.io._codecs._boxes import has_other_boxes
from lowlight_torch.io._read import mapped
from lowlight_torch.io._types import Refusal
from lowlight_torch.video import VideoEnhancer

_PQ_TO_HLG = "zscale=t=arib-std-b67:npl=1000 -c:v libx265 -crf 14 -c:a copy"
_USUAL_PQ_COLOURS = "setparams=color_primaries=bt2020:colorspace=bt2020nc,"


def enhance_clips(
    jobs: Sequence[Job],
    method: nn.Module,
    recipe: object,
    device: torch.device,
    report: Report,
    arguments: Namespace,
) -> None:
    if arguments.compile:  # the loops over time would be unrolled anew for each length of chunk
        method = copy.deepcopy(method)
        method.compile()
    for job in jobs:
        amount = arguments.temporal_denoise
        enhancer = VideoEnhancer(method, temporal_denoise=amount, cuda_graph=True)
        with report.guarding(job.source):
            try:
                claim = Claim(job, recipe, arguments)
                report.count(claim.why_done() or _enhance(claim, enhancer, device, arguments))
            except NoVideo as refusal:
                note(job.source, f"passed over: {refusal}")
                report.count("others")
            except PerceptualQuantizer as refusal:
                raise Refusal(_advice(refusal, job.source)) from None


def _enhance(
    claim: Claim, enhancer: VideoEnhancer, device: torch.device, arguments: Namespace
) -> str:
    claim.require_own()
    with open(claim.job.source, "rb") as source:
        faults = Faults(salvage=arguments.salvage)
        reader = Reader(source, arguments.max_pixels, faults.add)
        remarks = find_damage(reader, faults)
        container = container_of_name(claim.job.target) or reader.container
        if claim.replaced and reader.container.demuxer == "mov":
            with mapped(claim.job.source) as data:
                if has_other_boxes(data):
                    claim.require_whole(["the result lacks its maker's own data"])
        with claim.opened() as target:
            remarks |= stream_clip(reader, faults, target, container, enhancer, device, arguments)
            claim.require_whole(remarks)
            record = claim.record._replace(is_salvaged=str(int(bool(faults.spans))))
            finish(target, b"", container.demuxer, record)
            source.close()  # Windows does not let a result replace a file that is open
    for remark in sorted(remarks):
        note(claim.job.source, remark)
    return "clips"


def _advice(refusal: PerceptualQuantizer, path: str) -> str:
    source = os.path.abspath(path)  # which FFmpeg takes for neither an option nor a URL
    target = f"{os.path.splitext(source)[0]}-hlg.mkv"
    steps = _PQ_TO_HLG if refusal.args[0] else _USUAL_PQ_COLOURS + _PQ_TO_HLG
    command = f"ffmpeg -i {shlex.quote(source)} -vf {steps} {shlex.quote(target)}"
    return f"it is HDR (PQ), and the methods take SDR or HLG; convert it with: {command}"
