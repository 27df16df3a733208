"""Writing a file so that its name holds either all of it or none of it."""

import errno
import hashlib
import os
import re
import secrets
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO

if sys.platform != "win32":  # there, a file that is open cannot be deleted anyway
    import fcntl

# A digest stands for the target's name, which may already be as long as a name can be.
_PARTIAL = re.compile(r"\.lowlight-([0-9a-f]{16})-[0-9a-f]{8}\.partial")


def write_atomically(path: str | os.PathLike[str], data: bytes, *, overwrite: bool) -> None:
    with open_atomically(path, overwrite=overwrite) as file:
        file.write(data)


@contextmanager
def open_atomically(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[BinaryIO]:
    """A file under a hidden name beside `path`, which gets that name if the block ends well."""
    path = os.fspath(path)
    folder, name = os.path.split(path)
    partial = os.path.join(folder, f".lowlight-{_digest(name)}-{secrets.token_hex(4)}.partial")
    lock = ExitStack()
    try:
        with open(partial, "x+b") as file:
            if sys.platform != "win32":  # the copy holds the lock until the file has its name
                lock.callback(os.close, os.dup(file.fileno()))
                with suppress(OSError):  # some file systems have no locks
                    fcntl.flock(file.fileno(), fcntl.LOCK_EX)
            yield file
            file.flush()
            os.fsync(file.fileno())  # some file systems report a full disk only now
        if overwrite:
            with suppress(OSError):
                shutil.copymode(path, partial)
            os.replace(partial, path)
        else:
            _name_if_free(partial, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, path) from None
    finally:
        lock.close()
        with suppress(OSError):
            os.unlink(partial)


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
