"""Writing a file so that its name holds either all of it or none of it."""

import errno
import hashlib
import operator
import os
import re
import secrets
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import reduce
from typing import BinaryIO

if sys.platform != "win32":  # there, a file that is open cannot be deleted anyway
    import fcntl

# A digest stands for the target's name, which may already be as long as a name can be.
_PARTIAL = re.compile(r"\.lowlight-([0-9a-f]{16})-[0-9a-f]{8}\.partial")
_WRITE_BACK_SECONDS = 30  # after which Linux has begun to store a file


@contextmanager
def open_atomically(
    path: str | os.PathLike[str], *, overwrite: bool, sync: bool, sources: Sequence[str] = ()
) -> Iterator[BinaryIO]:
    """A file under a hidden name beside `path`, which gets that name if the block ends well.

    It is never open to more users than the file that it replaces, nor than any of its `sources`.
    With `sync` it reaches the disk first, so that a power cut cannot cost the old and the new file.
    """
    path = os.fspath(path)
    folder, name = os.path.split(path)
    partial = os.path.join(folder, f".lowlight-{_digest(name)}-{secrets.token_hex(4)}.partial")
    replaces = overwrite and os.path.isfile(path)
    models = [os.stat(each) for each in (*sources, *[path] * replaces)]
    mode = reduce(operator.and_, (model.st_mode for model in models), 0o666) | 0o600
    lock = ExitStack()
    try:
        with open(partial, "x+b", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if sys.platform != "win32":  # the copy holds the lock until the file has its name
                lock.callback(os.close, os.dup(file.fileno()))
                with suppress(OSError):  # some file systems have no locks
                    fcntl.flock(file.fileno(), fcntl.LOCK_EX)
                with suppress(OSError):  # and some have no permissions
                    _permit(file.fileno(), mode, {model.st_gid for model in models}, replaces)
            yield file
            if sync:
                file.flush()
                os.fsync(file.fileno())
        if overwrite:
            os.replace(partial, path)
        else:
            _name_if_free(partial, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, path) from None
    finally:
        lock.close()
        with suppress(OSError):
            os.unlink(partial)


def is_settled(path: str | os.PathLike[str]) -> bool:
    """Whether a file is there, and old enough to be safe on the disk."""
    return os.path.isfile(path) and time.time() - os.path.getmtime(path) > _WRITE_BACK_SECONDS


def is_partial(name: str) -> bool:
    return _PARTIAL.fullmatch(name) is not None


def remove_partials(paths: Iterable[str]) -> None:
    """Delete what a killed process left of these files, and leave other writers' files alone."""
    digests = defaultdict(set)
    for path in paths:
        folder, name = os.path.split(path)
        digests[folder].add(_digest(name))
    for folder, ours in digests.items():
        with suppress(OSError), os.scandir(folder or ".") as entries:
            for entry in entries:
                match = _PARTIAL.fullmatch(entry.name)
                if match and match[1] in ours and not _is_locked(entry.path):
                    os.unlink(entry)


def _permit(descriptor: int, mode: int, groups: set[int], replaces: bool) -> None:
    if replaces:  # the umask is only for new files
        os.fchmod(descriptor, mode)
    others = (mode & 0o007) << 3
    if mode & 0o070 & ~others:  # only one group may have more than everyone has
        mode = os.fstat(descriptor).st_mode
        os.fchmod(descriptor, mode & (~0o070 | others))
        if len(groups) == 1:
            os.fchown(descriptor, -1, *groups)
            os.fchmod(descriptor, mode)


def _is_locked(path: str) -> bool:
    try:
        with open(path, "r+b") as file:
            if sys.platform != "win32":
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _digest(name: str) -> str:
    return hashlib.blake2b(os.fsencode(name), digest_size=8).hexdigest()


def _name_if_free(partial: str, path: str) -> None:
    try:
        os.link(partial, path)  # unlike a rename, this fails if the name is taken
    except OSError:
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        os.replace(partial, path)  # memory cards and many network drives have no hard links
