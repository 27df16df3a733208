"""Exit statuses, and errors as the one line that a user sees."""

from lowlight_torch.io._text import one_line

FAILED, USAGE, INTERRUPTED = 1, 2, 130


class UsageError(Exception):
    """The command cannot be meant as it was given. Raised before anything is written."""


def describe(error: BaseException, path: str | None = None) -> str:
    """`path: cause` on one line. An `OSError` that knows its file names that one."""
    if isinstance(error, OSError) and error.strerror:
        path, cause = error.filename or path, error.strerror
    elif isinstance(error, MemoryError):
        cause = "out of memory"
    else:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
    return one_line(f"{path}: {cause}" if path else cause)
