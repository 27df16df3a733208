"""Stating the pixel aspect of a Matroska or WebM file.

VP9 and AV1 have no field for it, and PyAV cannot set the container's. So the muxer is given a
longer title for the track, and the display size later takes the room that was added.
"""

from collections.abc import Iterator
from typing import BinaryIO

from lowlight_torch.cli.clips.frames import VideoSpec

ROOM = "(room for the size of the display)"
_TITLE, _VIDEO, _VOID = b"\x53\x6e", b"\xe0", b"\xec"
_WIDTH, _HEIGHT, _UNIT = b"\x54\xb0", b"\x54\xba", b"\x54\xb2"
_HEAD_BYTES = 1 << 20


def state_display_size(file: BinaryIO, title: str, spec: VideoSpec) -> None:
    """Rewrite a track's entry from its `title`, with the room, to its picture's description."""
    file.seek(0)
    head, ratio = (file.read(_HEAD_BYTES), spec.pixel_aspect * spec.width / spec.height)
    scale = -(-spec.height // ratio.denominator)  # whole numbers, in the exact ratio
    start = head.rindex(_TITLE, 0, head.index(title.encode()))
    entry, length = b"", 0
    for whole, body in _children(head[start:]):
        length += len(whole)
        if whole.startswith(_VIDEO):
            break
        if whole.startswith(_TITLE):
            whole = _element(_TITLE, body.removesuffix(ROOM.encode())) * (title != ROOM)
        entry += whole
    kept = b"".join(child for child, _ in _children(body) if not child.startswith(_UNIT))
    width = _element(_WIDTH, (ratio.numerator * scale).to_bytes(4))
    height = _element(_HEIGHT, (ratio.denominator * scale).to_bytes(4))
    entry += _element(_VIDEO, kept + width + height)
    file.seek(start)
    file.write(entry + _element(_VOID, bytes(length - len(entry) - len(_element(_VOID, b"")))))


def _children(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each element as a whole, and its body."""
    while data:
        start = 9 - data[0].bit_length()
        width = 9 - data[start].bit_length()
        header = start + width
        end = header + int.from_bytes(data[start:header]) % 2 ** (7 * width)
        yield data[:end], data[header:end]
        data = data[end:]


def _element(name: bytes, body: bytes) -> bytes:
    return name + (len(body) | 1 << 21).to_bytes(3) + body
