"""Deciding where each result goes, and refusing before work starts if that would lose a file."""

import os
import sys
import unicodedata
from argparse import Namespace
from collections.abc import Iterable
from importlib.util import find_spec
from typing import NamedTuple

from lowlight_torch.cli.batch.find import Found, Source, find_images, is_same, unwanted
from lowlight_torch.cli.clips import containers
from lowlight_torch.cli.errors import UsageError
from lowlight_torch.io._formats import FORMATS, USUAL_SUFFIXES, Format, format_of_name


class Job(NamedTuple):
    sources: tuple[str, ...]
    target: str
    is_clip: bool = False

    @property
    def source(self) -> str:
        return self.sources[0]


def plan_results(arguments: Namespace) -> tuple[list[Job], Format | None, Found]:
    """The jobs of `enhance`, and the format of all photos unless each keeps its own."""
    inputs, output, format = arguments.inputs, arguments.output, FORMATS.get(arguments.format)
    found = find_images(inputs, exclude=[output], clips=True)
    clips = found.clips if found.clips and find_spec("av") else []
    if not (found.images or found.failures or clips):
        raise UsageError(containers.NEEDS_LIBRARY)
    is_one_file = len(inputs) == 1 and not os.path.isdir(inputs[0])
    if not is_one_file or os.path.isdir(output) or not os.path.splitext(output)[1]:
        require_folder(arguments)
        jobs = [Job((x.path,), target_of(x, arguments)) for x in found.images]
        jobs += [Job((x.path,), os.path.join(output, _name_of_clip(x)), True) for x in clips]
    elif not clips:
        format = format_of_output(output, arguments.format, f"; for a folder, end it in {os.sep}")
        jobs = [Job((image.path,), output) for image in found.images]
    elif not containers.container_of_name(output):
        rule = f"a clip must end in one of {containers.CLIP_SUFFIXES}"
        raise UsageError(f"{output}: {rule}; for a folder, end it in {os.sep}")
    elif format:
        raise UsageError("--format is for photos; the suffix of a clip's result sets its format")
    else:
        jobs = [Job((inputs[0],), output, is_clip=True)]
    jobs = _without_results(jobs, found, arguments)
    return checked(jobs, [job.source for job in jobs], arguments.overwrite), format, found


def require_folder(arguments: Namespace) -> None:
    """Check the place for any number of results."""
    output = arguments.output
    has_suffix = format_of_name(output) or containers.container_of_name(output)
    if has_suffix and not os.path.isdir(output):
        raise UsageError(f"{output} names one file, but there may be many results; name a folder")
    if os.path.lexists(output) and not os.path.isdir(output):
        raise UsageError(f"{output} is not a folder")
    if arguments.format and any(is_same(path, output) for path in arguments.inputs):
        raise UsageError(f"{output} is also an input, so results would lie among the originals")


def target_of(image: Source, arguments: Namespace) -> str:
    name, format = image.relative, FORMATS.get(arguments.format)
    if format and format != (named := format_of_name(name)):
        name = (os.path.splitext(name)[0] if named else name) + format.suffixes[0]
    return os.path.join(arguments.output, name)


def format_of_output(path: str, wanted: str | None = None, hint: str = "") -> Format:
    """The format for a result that the user has named, which must be any that is `wanted`."""
    format = format_of_name(path)
    if format is None:
        raise UsageError(f"{path}: a file must end in one of {USUAL_SUFFIXES}{hint}")
    if wanted not in (None, format.name):
        raise UsageError(f"--format disagrees with the suffix of {path}")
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
        if not os.path.isdir(folder):
            os.makedirs(folder, exist_ok=True)
    except OSError as error:
        reason = f"cannot make its folder ({error.strerror})"
        raise OSError(error.errno, reason, path) from None


def checked(jobs: list[Job], inputs: Iterable[str], overwrite: bool) -> list[Job]:
    """Keep one of a job given twice. An input gives way only on request, and to its own result."""
    by_target: dict[str, Job] = {}
    for job in jobs:
        first = by_target.setdefault(_as_file_system_compares(job.target), job)
        if first is not job and not is_same(first.source, job.source):
            raise UsageError(f"{first.source} and {job.source} would both become {job.target}")
    taken = {identity: job for job in jobs if (identity := _identity(job.target))}
    for path in inputs if taken else ():
        if writer := taken.get(_identity(path) or (0, 0)):
            if not is_same(writer.source, path):
                raise UsageError(f"the result of {writer.source} would replace the input {path}")
            if not overwrite:
                raise UsageError(f"{path} would be replaced by its result; --overwrite allows it")
    return list(by_target.values())


def _name_of_clip(clip: Source) -> str:
    is_stream = containers.container_of_file(clip.path) is containers.TS  # which we do not write
    return os.path.splitext(clip.relative)[0] + ".mp4" if is_stream else clip.relative


def _without_results(jobs: list[Job], found: Found, arguments: Namespace) -> list[Job]:
    """What a run in place has made stays a job, since its settings are still to be checked."""
    results = unwanted([job.source for job in jobs], arguments)
    kept = [job for job in jobs if job.source not in results]
    targets = {job.target for job in kept}
    for job in (job for job in jobs if job.source in results and job.target not in targets):
        if results[job.source].command == arguments.command and is_same(job.source, job.target):
            kept.append(job)
    if not kept and not found.failures:
        raise UsageError("found only earlier results; to enhance one again, name it alone")
    found.passed["results"] = len(jobs) - len(kept)
    return kept


def _as_file_system_compares(path: str) -> str:
    if sys.platform in ("darwin", "win32"):
        return unicodedata.normalize("NFC", path).casefold()
    return path


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino
