"""The table of video containers, and what their first bytes tell. It needs neither av nor torch."""

import os
import re
from typing import NamedTuple

HEAD_BYTES = 2048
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
WEBM = Container("WebM", (".webm",), _EBML + rb".{,48}\x42\x82.{1,8}webm", "webm", "matroska")
AVI = Container("AVI", (".avi",), rb"RIFF....AVI ", "avi", "avi")
# Only read. Its packets have 188 bytes, or 192 from camcorders, and the first may be broken.
TS = Container("MPEG-TS", (), rb".{,999}?((G.{187}){5}|(G.{191}){5})", "", "mpegts")
# The narrower signature of two comes first.
CONTAINERS = (MOV, MP4, WEBM, MKV, AVI, TS)
CLIP_SUFFIXES = ", ".join(sorted(c.suffixes[0] for c in CONTAINERS if c.muxer))


def container_of_name(path: str) -> Container | None:
    suffix = os.path.splitext(path)[1].lower()
    return next((c for c in CONTAINERS if suffix in c.suffixes), None)


def container_of_content(head: bytes) -> Container | None:
    return next((c for c in CONTAINERS if re.match(c.signature, head, re.DOTALL)), None)


def container_of_file(path: str) -> Container | None:
    """The one that it is named like. Failing that, it must have no suffix, or begin like `TS`.

    Content alone would not do: sound files and cameras' proxies come in the same containers.
    """
    name = os.path.basename(path)
    if not os.path.isfile(path) or name.startswith("._"):
        return None
    if named := container_of_name(name):
        return named
    with open(path, "rb") as file:
        found = container_of_content(file.read(HEAD_BYTES))
    return found if found is TS or not os.path.splitext(name)[1] else None
