"""Stating the pixel aspect of a Matroska or WebM file.

VP9 and AV1 have no field for it, and PyAV cannot set the container's. So the muxer is given a
longer title for the track, and the display size later takes the room that was added.
"""

from collections.abc import Iterator
from typing import BinaryIO

from lowlight_torch.io._clips.frames import Look

ROOM = "." * 32
_SEGMENT, _TRACKS, _TRACK = b"\x18\x53\x80\x67", b"\x16\x54\xae\x6b", b"\xae"
_TITLE, _VIDEO, _VOID = b"\x53\x6e", b"\xe0", b"\xec"
_WIDTH, _HEIGHT, _UNIT = b"\x54\xb0", b"\x54\xba", b"\x54\xb2"


def state_display_size(file: BinaryIO, track: int, look: Look) -> None:
    """Rewrite the entry of track number `track`, from 0, in place and at its old length."""
    position = length = 0
    for name, skipped in ((_SEGMENT, 0), (_TRACKS, 0), (_TRACK, track)):
        position, length = _find(file, position, name, skipped)
    file.seek(position)
    ratio = look.pixel_aspect * look.width / look.height
    scale = -(-look.height // ratio.denominator)  # whole numbers, in the exact ratio

    entry = b""
    for whole, body in _children(file.read(length)):
        if whole.startswith(_TITLE):
            title = body.removesuffix(ROOM.encode())
            entry += _element(_TITLE, title) if title else b""
        elif whole.startswith(_VIDEO):
            kept = b"".join(child for child, _ in _children(body) if not child.startswith(_UNIT))
            width = _element(_WIDTH, (ratio.numerator * scale).to_bytes(4))
            height = _element(_HEIGHT, (ratio.denominator * scale).to_bytes(4))
            entry += _element(_VIDEO, kept + width + height)
        else:
            entry += whole
    file.seek(position)
    file.write(entry + _element(_VOID, bytes(length - len(entry) - len(_element(_VOID, b"")))))


def _find(file: BinaryIO, position: int, name: bytes, skipped: int) -> tuple[int, int]:
    """Where the body of an element with this name starts, and its length."""
    while True:
        file.seek(position)
        head = file.read(16)
        header, length = _lengths(head)
        if head.startswith(name):
            if not skipped:
                return position + header, length
            skipped -= 1
        position += header + length


def _children(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each element as a whole, and its body."""
    while data:
        header, length = _lengths(data)
        end = header + length
        yield data[:end], data[header:end]
        data = data[end:]


def _lengths(data: bytes) -> tuple[int, int]:
    """Those of the header of an element and of its body."""
    start = 9 - data[0].bit_length()
    width = 9 - data[start].bit_length()
    return start + width, int.from_bytes(data[start : start + width]) % 2 ** (7 * width)


def _element(name: bytes, body: bytes) -> bytes:
    return name + (len(body) | 1 << 21).to_bytes(3) + body
