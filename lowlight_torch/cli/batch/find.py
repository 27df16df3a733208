"""Finding the images and clips among files and folders."""

import os
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from lowlight_torch.cli.batch.record import Record, record_of
from lowlight_torch.cli.clips import containers
from lowlight_torch.cli.errors import UsageError, describe
from lowlight_torch.io._atomic import is_partial
from lowlight_torch.io._formats import HEAD_BYTES, format_of_content, format_of_name
from lowlight_torch.io._types import Refusal


class Source(NamedTuple):
    """An image, and its name within the folder that was given (or its base name)."""

    path: str
    relative: str


@dataclass
class Found:
    """Images and clips in sorted order, a line for each failure, and counts of the rest."""

    images: list[Source] = field(default_factory=list)
    clips: list[Source] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    passed: Counter[str] = field(default_factory=Counter)


def find_images(
    inputs: Iterable[str], *, exclude: Sequence[str] = (), clips: bool = False
) -> Found:
    """Search the inputs, through links too, but enter no subfolder that is in `exclude`.

    Clips are listed as well, but are enough to go on only with `clips`.
    """
    found = Found()
    for path in inputs:
        require(path)
        if os.path.isdir(path):
            _add_folder(found, path, "", [*exclude])
        else:
            _add_file(found, Source(path, os.path.basename(path)))
    if not found.images and not found.failures and not (clips and found.clips):
        raise UsageError(f"found no images in {', '.join(inputs)}")
    return found


def unwanted(paths: Sequence[str], arguments: Namespace) -> dict[str, Record]:
    """The results among these inputs that would be worked on twice, or mixed with originals.

    One command may feed another, and a file that is named alone is surely meant.
    """
    records = {path: record for path in paths if (record := record_of(path))}
    named, has_originals = set(arguments.inputs), len(records) < len(set(paths))
    return {
        path: record
        for path, record in records.items()
        if {path} != named
        and (record.command == arguments.command or (has_originals and path not in named))
    }


def require(path: str) -> None:
    if not os.path.lexists(path):
        raise UsageError(f"{path}: no such file or folder")


def is_same(first: str, second: str) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return False


def _add_folder(found: Found, folder: str, relative: str, barred: list[str]) -> None:
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        found.failures.append(describe(error))
        return
    barred = [*barred, folder]  # a link back to a parent would never end
    for name in names:
        source = Source(os.path.join(folder, name), os.path.join(relative, name))
        if not os.path.isdir(source.path):
            _add_file(found, source)
        elif not any(is_same(source.path, other) for other in barred):
            _add_folder(found, source.path, source.relative, barred)


def _add_file(found: Found, source: Source) -> None:
    if is_partial(os.path.basename(source.path)):
        return
    try:
        if _is_image(source.path):
            found.images.append(source)
        elif containers.container_of_file(source.path):
            found.clips.append(source)
        else:
            found.passed["others"] += 1
    except (OSError, Refusal) as error:
        found.failures.append(describe(error, source.path))


def _is_image(path: str) -> bool:
    """Whether it looks like one or is named like one: an empty `a.jpg` is a damaged image."""
    if not os.path.isfile(path) and os.path.exists(path):
        return False  # opening a pipe would hang
    if format_of_name(path) and not os.path.basename(path).startswith("._"):
        return True
    with open(path, "rb") as file:
        return format_of_content(file.read(HEAD_BYTES), path) is not None
