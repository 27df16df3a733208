"""The table of video containers, and what their first bytes tell. It needs neither av nor torch."""

import os
import re
from importlib.util import find_spec
from typing import BinaryIO, NamedTuple

HEAD_BYTES = 64
NEEDS_LIBRARY = "video needs PyAV, from the extra 'video': pip install av"


class Container(NamedTuple):
    """`muxer` and `demuxer` are FFmpeg's names for what writes and reads it."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    muxer: str
    demuxer: str


_EBML = rb"\x1a\x45\xdf\xa3"
MP4 = Container("MP4", (".mp4", ".m4v"), rb"....ftyp", "mp4", "mov")
MOV = Container("MOV", (".mov",), rb"....(ftypqt  |moov|mdat|wide|free|skip|pnot)", "mov", "mov")
MKV = Container("MKV", (".mkv",), _EBML, "matroska", "matroska")
WEBM = Container("WebM", (".webm",), _EBML + rb".*\x42\x82.{1,8}webm", "webm", "matroska")
AVI = Container("AVI", (".avi",), rb"RIFF....AVI ", "avi", "avi")
# The narrower signature of two comes first.
CONTAINERS = (MOV, MP4, WEBM, MKV, AVI)
CLIP_SUFFIXES = ", ".join(sorted(container.suffixes[0] for container in CONTAINERS))


def has_library() -> bool:
    return find_spec("av") is not None


def container_of_name(path: str) -> Container | None:
    suffix = os.path.splitext(path)[1].lower()
    return next((c for c in CONTAINERS if suffix in c.suffixes), None)


def container_of_content(head: bytes) -> Container | None:
    return next((c for c in CONTAINERS if re.match(c.signature, head, re.DOTALL)), None)


def is_clip(path: str) -> bool:
    """Whether it is named like one, or has no suffix and begins like one.

    Content alone would not do: sound files and cameras' proxies come in the same containers.
    """
    name = os.path.basename(path)
    if not os.path.isfile(path) or name.startswith("._"):
        return False
    if os.path.splitext(name)[1]:
        return container_of_name(name) is not None
    with open(path, "rb") as file:
        return container_of_content(file.read(HEAD_BYTES)) is not None


def is_cut_short(file: BinaryIO, container: Container) -> bool:
    """Whether the file ends inside a part whose length it states. FFmpeg just stops there."""
    end, position = file.seek(0, os.SEEK_END), 0
    while position < end:
        file.seek(position)
        length, is_vital = _PART[container.demuxer](file.read(16))
        if length < 8:  # left open by a recorder, or not a part at all
            return False
        position += length
        if position > end:
            return is_vital  # some cameras append a trailer of their own
    return False


def ebml_element(data: bytes) -> tuple[int, int | None]:
    """The length of the header of a Matroska element, and of its body if that is stated."""
    start = 9 - data[0].bit_length()
    width = 9 - int.from_bytes(data[start : start + 1]).bit_length()
    unknown = 2 ** (7 * width) - 1
    length = int.from_bytes(data[start : start + width]) & unknown
    return start + width, None if length == unknown else length


def _box(head: bytes) -> tuple[int, bool]:
    length = int.from_bytes(head[:4])
    is_vital = head[4:8] in (b"mdat", b"moov", b"moof")
    return int.from_bytes(head[8:]) if length == 1 else length, is_vital


def _element(head: bytes) -> tuple[int, bool]:
    header, body = ebml_element(head)
    return header + body if body else 0, head.startswith(b"\x18\x53\x80\x67")


def _chunk(head: bytes) -> tuple[int, bool]:
    length = int.from_bytes(head[4:8], "little")
    return 8 + length if 0 < length < 2**32 - 1 else 0, head.startswith(b"RIFF")


_PART = {"mov": _box, "matroska": _element, "avi": _chunk}
