"""IPTC records (captions, keywords, places), which Photoshop's resource blocks wrap."""

import struct

_SIGNATURE, _IPTC_RESOURCE, _RECORD_MARK = b"8BIM", b"\4\4", b"\x1c"


def unwrapped(data: bytes) -> bytes:
    """The records, from resource blocks or already bare. Empty if there are none."""
    if data.startswith(_RECORD_MARK):
        return data
    position = 0
    while data.startswith(_SIGNATURE, position) and position + 12 <= len(data):
        start = position + 12 + data[position + 6] // 2 * 2  # past a name, padded to even length
        size = int.from_bytes(data[start - 4 : start])
        if data.startswith(_IPTC_RESOURCE, position + 4):
            return data[start : start + size]
        position = start + size + size % 2
    return b""


def wrapped(records: bytes) -> bytes:
    header = _SIGNATURE + _IPTC_RESOURCE + struct.pack(">HI", 0, len(records))
    return header + records + bytes(len(records) % 2)
