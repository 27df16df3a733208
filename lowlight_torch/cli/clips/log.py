"""Listening to FFmpeg. Its log belongs to the whole process, so only the command touches it."""

from collections.abc import Iterator
from contextlib import contextmanager

import av

Log = list[tuple[int, str, str]]  # the level, the speaker and the words of each line


@contextmanager
def logged(level: int) -> Iterator[Log]:
    before, skips = av.logging.get_level(), av.logging.get_skip_repeated()
    av.logging.set_level(level)
    av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture() as log:
            yield log
    finally:
        av.logging.set_level(before)
        av.logging.set_skip_repeated(skips)
