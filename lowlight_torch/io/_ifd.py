"""Image file directories, the tag lists that TIFF and EXIF share, with values kept as raw bytes.

Pillow parses them too, but writes `?` for each non-ASCII letter and guesses the types anew.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
_TYPE_BYTES |= {16: 8, 18: 8, 129: 1}  # BigTIFF's offsets, and the UTF-8 of EXIF 3
_LONG = 4
EXIF_IFD, GPS_IFD, INTEROP_IFD = 34665, 34853, 40965
_CHILDREN: dict[int | None, tuple[int, ...]] = {None: (EXIF_IFD, GPS_IFD), EXIF_IFD: (INTEROP_IFD,)}


class Field(NamedTuple):
    """One tag's value, and where in the data it lies."""

    type: int
    length: int
    value: bytes
    position: int


class Directory(NamedTuple):
    """A directory, those it points to, and where its link to the next directory lies."""

    fields: dict[int, Field]
    children: dict[int, "Directory"]
    link_position: int


def byte_order(data: bytes) -> str:
    """The `struct` prefix for data that starts with a TIFF header."""
    if data[:4] not in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        raise ValueError("no TIFF header")
    return "<" if data[:2] == b"II" else ">"


def number(field: Field, order: str) -> int:
    return int.from_bytes(field.value, "little" if order == "<" else "big")


def parse(data: bytes) -> Directory:
    """The first directory. Fields that point outside the data are left out."""
    order = byte_order(data)
    big = b"+" in data[2:4]
    word, count_word = ("Q", "Q") if big else ("I", "H")
    word_bytes = struct.calcsize(order + word)
    entry = struct.Struct(f"{order}HH{word}{word}")

    def fields_at(start: int, end: int) -> Iterator[tuple[int, Field]]:
        for position in range(start, end, entry.size):
            tag, kind, length, offset = entry.unpack_from(data, position)
            size = _TYPE_BYTES.get(kind, 0) * length
            if size <= word_bytes:
                offset = position + entry.size - word_bytes
            if size and offset + size <= len(data):
                yield tag, Field(kind, length, data[offset : offset + size], offset)

    def directory_at(offset: int, own_tag: int | None) -> Directory:
        (count,) = struct.unpack_from(order + count_word, data, offset)
        start = offset + struct.calcsize(order + count_word)
        end = start + count * entry.size
        fields, children = dict(fields_at(start, end)), {}
        for tag in _CHILDREN.get(own_tag, ()):
            if tag in fields:
                try:
                    children[tag] = directory_at(number(fields.pop(tag), order), tag)
                except (struct.error, OverflowError):
                    continue  # editors often leave a stale pointer; the other tags are sound
        return Directory(fields, children, end)

    try:
        return directory_at(struct.unpack_from(order + word, data, word_bytes)[0], None)
    except (struct.error, OverflowError) as error:
        raise ValueError("the TIFF directory is cut short") from error


def append(data: bytearray, directory: Directory) -> None:
    """Add a directory to the end of classic TIFF data, and make it the first and only one."""
    order = byte_order(bytes(data[:4]))

    def place(block: bytes) -> bytes:
        data.extend(b"\0" * (len(data) % 2))  # offsets must be even
        offset = len(data)
        data.extend(block)
        return struct.pack(order + "I", offset)

    def place_directory(directory: Directory) -> bytes:
        entries = {tag: (_LONG, 1, place_directory(d)) for tag, d in directory.children.items()}
        for tag, (kind, length, value, _) in directory.fields.items():
            entries[tag] = (kind, length, value if len(value) <= 4 else place(value))
        rows = [struct.pack(order + "HHI4s", tag, *entries[tag]) for tag in sorted(entries)]
        return place(struct.pack(order + "H", len(rows)) + b"".join(rows) + bytes(4))

    data[4:8] = place_directory(directory)


def serialise(directory: Directory, order: str) -> bytes:
    """A TIFF header and this directory: an EXIF block."""
    data = bytearray((b"II*\0" if order == "<" else b"MM\0*") + bytes(4))
    append(data, directory)
    return bytes(data)
