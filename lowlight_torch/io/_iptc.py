"""Photoshop's resource blocks, which hold clipping paths, and IPTC's captions and places."""

import struct
from collections.abc import Iterator

from lowlight_torch.io._exif import without_previews

_SIGNATURE, _IPTC, _RECORD_MARK = b"8BIM", 0x404, b"\x1c"
_PICTURES = (
    0x409,
    0x40C,
    0x422,
    0x423,
    0x424,
)  # thumbnails, and copies of EXIF and XMP with theirs


def resources(*blocks: bytes) -> bytes:
    """All that these resource blocks or bare IPTC records hold, but for the old picture."""
    found = {kind: whole for block in blocks for kind, whole, _ in _each(block)}
    return without_previews(b"".join(found[kind] for kind in found if kind not in _PICTURES))


def records(block: bytes) -> bytes:
    """The IPTC records. Empty if there are none."""
    return next((body for kind, _, body in _each(block) if kind == _IPTC), b"")


def _each(data: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Each resource's kind, the whole of it, and its body."""
    if data.startswith(_RECORD_MARK):
        data = _SIGNATURE + struct.pack(">HHI", _IPTC, 0, len(data)) + data
    position = 0
    while data.startswith(_SIGNATURE, position) and position + 12 <= len(data):
        start = position + 12 + data[position + 6] // 2 * 2  # past a name, padded to even length
        end = start + int.from_bytes(data[start - 4 : start])
        whole, position = data[position:end] + bytes(end % 2), end + end % 2
        yield int.from_bytes(whole[4:6]), whole, data[start:end]
