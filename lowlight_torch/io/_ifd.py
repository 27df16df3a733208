"""Image file directories, the tag lists that TIFF and EXIF share, with values kept as raw bytes.

Pillow parses them too, but writes `?` for each non-ASCII letter and guesses the types anew.
"""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

BYTE, ASCII, SHORT, LONG, UNDEFINED = 1, 2, 3, 4, 7
EXIF_IFD, GPS_IFD, INTEROP_IFD = 34665, 34853, 40965
# The `struct` code of one value of each type. Fractions are pairs; 129 is the UTF-8 of EXIF 3.
_CLASSIC_CODES = {1: "B", 2: "c", 3: "H", 4: "I", 5: "II", 6: "b", 7: "B", 8: "h", 9: "i"}
_CLASSIC_CODES |= {10: "ii", 11: "f", 12: "d", 13: "I", 129: "c"}
_CODES = _CLASSIC_CODES | {16: "Q", 17: "q", 18: "Q"}
_TYPE_BYTES = {kind: struct.calcsize("<" + code) for kind, code in _CODES.items()}
# No directory may point to its own kind, so there is no loop to follow.
_CHILDREN: dict[int | None, tuple[int, ...]] = {None: (EXIF_IFD, GPS_IFD), EXIF_IFD: (INTEROP_IFD,)}
_MOST_ENTRIES = 4096


class Field(NamedTuple):
    """One tag's type, its number of values, and their bytes."""

    type: int
    length: int
    value: bytes


class Directory(NamedTuple):
    """A directory, those it points to, and where its entries and their values lie in the data."""

    fields: dict[int, Field]
    children: dict[int, "Directory"]
    entries: range = range(0)
    values: Sequence[slice] = ()


def byte_order(data: bytes) -> str:
    """The `struct` prefix for data that starts with a TIFF header."""
    if data[:4] not in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        raise ValueError("no TIFF header")
    return "<" if data[:2] == b"II" else ">"


def is_big(data: bytes) -> bool:
    return b"+" in data[2:4]


def number(field: Field | None, order: str) -> float:
    """A field's first value, whatever its numeric type. Zero if there is none."""
    if field is None or _CODES[field.type] == "c":
        return 0
    value, *denominator = struct.unpack_from(order + _CODES[field.type], field.value)
    if denominator:
        return value / denominator[0] if denominator[0] else 0
    return value if math.isfinite(value) else 0


def parse(data: bytes, at: int | None = None) -> Directory:
    """The directory at this offset, or else the first, as far as it lies within the data."""
    order = byte_order(data)
    word_code, count_code = "QQ" if is_big(data) else "IH"
    word, count = struct.Struct(order + word_code), struct.Struct(order + count_code)
    entry = struct.Struct(f"{order}HH{word_code}{word_code}")
    # Fields may overlap, so without a budget a small block could be copied thousands of times.
    total, budget, inline = len(data), 2 * len(data), word.size

    def directory_at(offset: int, own_tag: int | None) -> Directory:
        nonlocal budget
        start = offset + count.size
        fitting = min((len(data) - start) // entry.size, _MOST_ENTRIES)
        end = start + min(count.unpack_from(data, offset)[0], fitting) * entry.size
        values: list[slice] = []
        directory = Directory({}, {}, range(start, end, entry.size), values)
        rows = entry.iter_unpack(data[start:end])
        for position, (tag, kind, length, offset) in zip(directory.entries, rows, strict=True):
            size = _TYPE_BYTES.get(kind, 0) * length
            if size <= inline:
                offset = position + 4 + inline  # past the tag, the type and the count
            if 0 < size <= budget and offset + size <= total:
                values.append(span := slice(offset, offset + size))
                directory.fields[tag] = Field(kind, length, data[span])
                budget -= size
        for tag in _CHILDREN.get(own_tag, ()):
            # Editors often leave a stale pointer; the other tags are sound.
            if holds_directory(offset := int(number(directory.fields.pop(tag, None), order))):
                directory.children[tag] = directory_at(offset, tag)
        return directory

    def holds_directory(offset: int) -> bool:
        return 2 * word.size <= offset <= len(data) - count.size

    if at is None and len(data) >= 2 * word.size:
        (at,) = word.unpack_from(data, word.size)
    if at is None or not holds_directory(at):
        raise ValueError("the TIFF directory is cut short")
    return directory_at(at, None)


def append(data: bytearray, directory: Directory) -> None:
    """Add a directory to the end of classic TIFF data, and make it the first and only one."""
    order = byte_order(bytes(data[:4]))

    def place(block: bytes) -> bytes:
        data.extend(b"\0" * (len(data) % 2))  # offsets must be even
        offset = len(data)
        data.extend(block)
        return struct.pack(order + "I", offset)

    def place_directory(directory: Directory) -> bytes:
        entries = {tag: (LONG, 1, place_directory(d)) for tag, d in directory.children.items()}
        for tag, (kind, length, value) in directory.fields.items():
            if kind in _CLASSIC_CODES:
                entries[tag] = (kind, length, value if len(value) <= 4 else place(value))
        rows = [struct.pack(order + "HHI4s", tag, *entries[tag]) for tag in sorted(entries)]
        return place(struct.pack(order + "H", len(rows)) + b"".join(rows) + bytes(4))

    data[4:8] = place_directory(directory)


def serialise(directory: Directory, order: str) -> bytes:
    """A TIFF header and this directory: an EXIF block."""
    data = bytearray((b"II*\0" if order == "<" else b"MM\0*") + bytes(4))
    append(data, directory)
    return bytes(data)
