"""What a result says of how it was made, in a part of the file that viewers pass over."""

import hashlib
import os
import re
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from lowlight_torch.io._codecs import _chunks, _segments
from lowlight_torch.io._types import RECORD_MARK

_TEXT = re.compile(re.escape(RECORD_MARK) + rb"([a-z]++(?: [0-9a-f]++){6});")
_REACH = 256  # a record lies within this many bytes of one end of its file
_SEGMENT, _VOID = b"\x18\x53\x80\x67", b"\xec"  # of Matroska


class Record(NamedTuple):
    """How a result was made. All fields but `command` are hexadecimal numbers.

    Attributes:
        first, inputs: Digests of the input that gave the result its name, and of all inputs.
        origin: A digest that stays when that input is edited, and differs on another card.
    """

    command: str
    settings: str
    first: str
    inputs: str
    origin: str = "0"
    is_salvaged: str = "0"
    size: str = "0"


def digest(*values: object) -> str:
    return hashlib.blake2b(ascii(values).encode(), digest_size=8).hexdigest()


def record_of(path: str) -> Record | None:
    if not os.path.isfile(path):  # opening a pipe would hang
        return None
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        ends = file.read(_REACH)
        file.seek(max(file.seek(0, os.SEEK_END) - _REACH, 0))
        if found := _TEXT.search(ends + file.read(_REACH)):
            return Record(*found[1].decode().split())
    return None


def finish(file: BinaryIO, data: bytes, kind: str, record: Record) -> None:
    """Add `data` and the record to a file, of a format or a container with this name."""
    size = file.seek(0, os.SEEK_END) + len(data) + len(_wrapped(record, 0, kind)[1])
    place, block = _wrapped(record, size, kind)
    view = memoryview(data)
    file.writelines([view[:place], block, view[place:]] if place else [view, block])
    if kind in ("bmp", "webp"):  # their headers state their length
        file.seek(2 if kind == "bmp" else 4)
        file.write((size if kind == "bmp" else size - 8).to_bytes(4, "little"))
    elif kind == "matroska":
        file.seek(0)
        start = file.seek(file.read(_REACH).index(_SEGMENT) + len(_SEGMENT)) + 8
        file.write((size - start | 1 << 56).to_bytes(8))


def _wrapped(record: Record, size: int, kind: str) -> tuple[int | None, bytes]:
    """The record's offset (None for the end), and its bytes in a form that this format allows."""
    text = RECORD_MARK + " ".join(record._replace(size=f"{size:012x}")).encode() + b";"
    text += b" " * (len(text) % 2)
    if kind == "jpeg":
        return _segments.JFIF_END, _segments.segment(0xEF, text)
    if kind == "png":
        return _chunks.HEADER_BYTES, _chunks.chunk(b"llRC", text)
    if kind in ("pgm", "ppm", "pnm"):
        return len(b"P6\n"), b"#" + text + b"\n"
    if kind in ("webp", "avi"):
        return None, b"JUNK" + len(text).to_bytes(4, "little") + text
    if kind == "matroska":
        return None, _VOID + (len(text) | 1 << 14).to_bytes(2) + text
    return None, (len(text) + 8).to_bytes(4) + b"free" + text
