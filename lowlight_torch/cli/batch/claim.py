"""Whether a job is done already, and whether its result may take the name that it needs."""

import hashlib
import os
from argparse import Namespace
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import BinaryIO

from lowlight_torch.cli.batch.capture import capture_in
from lowlight_torch.cli.batch.find import is_same
from lowlight_torch.cli.batch.plan import Job, make_parent
from lowlight_torch.cli.batch.record import Record, digest, record_of
from lowlight_torch.cli.clips.containers import HEAD_BYTES, container_of_content
from lowlight_torch.io._atomic import open_atomically
from lowlight_torch.io._read import read_picture
from lowlight_torch.io._types import ImageFileError, Refusal

# The options that change a result, besides the method and its settings.
_FOR_CLIPS = "quality strip_metadata temporal_denoise"
_FOR_PHOTOS = "quality strip_metadata format keep_orientation white_level reference align deghosts"


class Claim:
    """A job's hold on its target. `method` is anything that tells methods and settings apart."""

    def __init__(self, job: Job, method: object, arguments: Namespace) -> None:
        self.job, self._arguments = job, arguments
        options = [*map(vars(arguments).get, (_FOR_CLIPS if job.is_clip else _FOR_PHOTOS).split())]
        inputs = [_digest_of_file(path) for path in job.sources]
        self.record = Record(arguments.command, digest(method, options), inputs[0], digest(inputs))
        self._exists = os.path.isfile(job.target)
        self._is_taken = self._exists and os.path.getsize(job.target) > 0
        self._held = record_of(job.target) if self._is_taken else None
        self.replaced = [x for x in job.sources if self._is_taken and is_same(x, job.target)]

    def why_done(self) -> str | None:
        """The outcome to count if the job is to be skipped."""
        held, wanted, target = self._held, self.record, self.job.target
        if held and self.replaced and held.command == wanted.command:
            if held.settings != wanted.settings:
                raise Refusal("it is a result under other settings, and its original is gone")
            return "existing"
        if self._arguments.overwrite or not self._is_taken:
            return None
        is_intact = held and int(held.size, 16) == os.path.getsize(target)
        if not is_intact and not self._is_readable():
            raise self._taken("a damaged file, or one of another kind")
        if held is None:
            return "unrecorded"
        if held[:4] == wanted[:4] and (held.is_salvaged == "0" or self._arguments.salvage):
            return "existing"
        if not is_intact:
            raise self._taken("another result, which has been edited since")
        return None

    def require_own(self, exif: bytes | None = None) -> None:
        """Refuse to replace another input's result. Two cards may have the very same paths."""
        if not (self.job.is_clip or self._arguments.strip_metadata):  # a time could be guessed
            path = os.path.abspath(self.job.source)
            origin = digest(path, os.stat(os.path.dirname(path)).st_ino, exif and capture_in(exif))
            self.record = self.record._replace(origin=origin)
        held, wanted = self._held, self.record
        if held and not self._arguments.overwrite:
            if held.command != wanted.command:
                raise self._taken(f"a result of 'lowlight {held.command}'")
            if held.first != wanted.first and not held.origin == wanted.origin != "0":
                raise self._taken("the result of another input")

    def require_whole(self, losses: Collection[str]) -> None:
        if losses and self.replaced:
            raise Refusal(f"not replaced, as {'; '.join(sorted(losses))}; name another output")

    @contextmanager
    def opened(self) -> Iterator[BinaryIO]:
        """Only what could not be made again, or checked, is worth waiting for the disk."""
        sync = self.job.is_clip or bool(self.replaced) or (self._is_taken and not self._held)
        target, sources = self.job.target, self.job.sources
        overwrite = self._arguments.overwrite or self._exists
        make_parent(target)
        with open_atomically(target, overwrite=overwrite, sync=sync, sources=sources) as file:
            yield file

    def _is_readable(self) -> bool:
        if self.job.is_clip:
            with open(self.job.target, "rb") as file:
                return container_of_content(file.read(HEAD_BYTES)) is not None
        try:
            read_picture(self.job.target, self._arguments.max_pixels, white_level=65535)
        except ImageFileError:
            return False
        return True

    def _taken(self, holder: str) -> Refusal:
        return Refusal(f"{self.job.target} is {holder}; --overwrite replaces it")


def _digest_of_file(path: str) -> str:
    with open(path, "rb", buffering=0) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
