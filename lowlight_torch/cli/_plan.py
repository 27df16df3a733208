"""Deciding where each result goes, and refusing before work starts if that would lose a file."""

import os
import sys
import unicodedata
from importlib.util import find_spec
from typing import NamedTuple

from lowlight_torch.cli._errors import UsageError
from lowlight_torch.cli._find import Found, Source, find_images, is_same
from lowlight_torch.io._clips import containers
from lowlight_torch.io._formats import USUAL_SUFFIXES, Format, format_of_name

_SUFFIX_RULE = f"a file must end in one of {USUAL_SUFFIXES}"


class Job(NamedTuple):
    source: str
    target: str
    is_clip: bool = False


class Plan(NamedTuple):
    """`format` is that of all photos, or None if each keeps its own. Clips are jobs given PyAV."""

    jobs: list[Job]
    format: Format | None
    found: Found


def plan_results(inputs: list[str], output: str, format: Format | None, *, overwrite: bool) -> Plan:
    found = find_images(inputs, exclude=output, clips=True)
    clips = found.clips if found.clips and find_spec("av") else []
    if not (found.images or found.failures or clips):
        raise UsageError(containers.NEEDS_LIBRARY)
    if clips and _names_a_clip(inputs, output):
        if format:
            raise UsageError(
                "--format is for photos; the suffix of a clip's result sets its format"
            )
        jobs = [Job(inputs[0], output, is_clip=True)]
    elif _names_a_file(inputs, output):
        named = format_of_output(output)
        if format not in (None, named):
            raise UsageError(f"--format disagrees with the suffix of {output}")
        jobs, format = [Job(image.path, output) for image in found.images], named
    else:
        if os.path.lexists(output) and not os.path.isdir(output):
            raise UsageError(f"{output} is not a folder")
        if format and any(is_same(path, output) for path in inputs):
            raise UsageError(f"{output} is also an input, so a later run would read the results")
        jobs = [
            Job(image.path, os.path.join(output, _renamed(image.relative, format)))
            for image in found.images
        ]
        jobs += _clip_jobs(clips, output, jobs)
    jobs = _without_repeats(jobs)
    _protect_originals(jobs, overwrite)
    return Plan(jobs, format, found)


def format_of_output(path: str) -> Format:
    """The format for a result that the user has named."""
    format = format_of_name(path)
    if format is None:
        raise UsageError(f"{path}: {_SUFFIX_RULE}")
    return format


def require_free(path: str, *, overwrite: bool) -> None:
    """Check the one result of a command, before the work and not after it."""
    if os.path.isdir(path):
        raise UsageError(f"{path} is a folder; name a file")
    if os.path.lexists(path) and not overwrite:
        raise UsageError(f"{path} exists; --overwrite replaces it")


def make_parent(path: str) -> None:
    folder = os.path.dirname(path) or "."
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        reason = f"cannot make its folder ({error.strerror})"
        raise OSError(error.errno, reason, path) from None


def _names_a_clip(inputs: list[str], output: str) -> bool:
    if os.path.isdir(output) or not os.path.splitext(output)[1]:
        return False
    is_one_file = len(inputs) == 1 and not os.path.isdir(inputs[0])
    if is_one_file and not containers.container_of_name(output):
        rule = f"a clip must end in one of {containers.CLIP_SUFFIXES}"
        raise UsageError(f"{output}: {rule}; for a folder, end it in {os.sep}")
    if not is_one_file and containers.container_of_name(output):
        raise UsageError(f"{output} names one file, but there may be many results; name a folder")
    return is_one_file


def _names_a_file(inputs: list[str], output: str) -> bool:
    if os.path.isdir(output) or not os.path.splitext(output)[1]:
        return False
    if len(inputs) == 1 and not os.path.isdir(inputs[0]):
        if not format_of_name(output):
            raise UsageError(f"{output}: {_SUFFIX_RULE}; for a folder, end it in {os.sep}")
        return True
    if format_of_name(output):
        raise UsageError(f"{output} names one file, but there may be many results; name a folder")
    return False


def _renamed(name: str, format: Format | None) -> str:
    named = format_of_name(name)
    if format is None or format == named:
        return name
    return (os.path.splitext(name)[0] if named else name) + format.suffixes[0]


def is_transport_stream(path: str) -> bool:
    """Whether it is one, and is not named like a container that its result could have."""
    return containers.container_of_file(path) is containers.TS


def _clip_jobs(clips: list[Source], output: str, others: list[Job]) -> list[Job]:
    """A transport stream becomes `a.mp4`, or `a.mts.mp4` if that is the name of another result."""
    jobs = [Job(clip.path, os.path.join(output, clip.relative), is_clip=True) for clip in clips]
    streams = {job for job in jobs if is_transport_stream(job.source)}
    owners = {
        _as_file_system_compares(j.target): j.source for j in others + jobs if j not in streams
    }

    def renamed(job: Job) -> Job:
        target, longer = os.path.splitext(job.target)[0] + ".mp4", job.target
        while (owner := owners.get(_as_file_system_compares(target))) and not is_same(
            owner, job.source
        ):
            target = longer = longer + ".mp4"
        owners[_as_file_system_compares(target)] = job.source
        return job._replace(target=target)

    return [renamed(job) if job in streams else job for job in jobs]


def _without_repeats(jobs: list[Job]) -> list[Job]:
    """Keep one of a file given twice, and refuse different files with one target."""
    by_target: dict[str, Job] = {}
    for job in jobs:
        first = by_target.setdefault(_as_file_system_compares(job.target), job)
        if first.source != job.source and not is_same(first.source, job.source):
            raise UsageError(f"{first.source} and {job.source} would both become {job.target}")
    return list(by_target.values())


def _as_file_system_compares(path: str) -> str:
    if sys.platform in ("darwin", "win32"):
        return unicodedata.normalize("NFC", path).casefold()
    return path


def _protect_originals(jobs: list[Job], overwrite: bool) -> None:
    """An original may be replaced only on request, and only by its own result."""
    taken = {identity: job for job in jobs if (identity := _identity(job.target))}
    if not taken:
        return
    for job in jobs:
        writer = taken.get(_identity(job.source) or (0, 0))
        if writer is None:
            continue
        if not is_same(job.source, job.target):
            raise UsageError(f"the result of {writer.source} would replace the input {job.source}")
        if not overwrite:
            raise UsageError(f"{job.source} would be replaced by its result; --overwrite allows it")


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino
