"""The boxes of HEIF, the container of AVIF and HEIC: what the decoders do not tell of them."""

import math
import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple, cast

import numpy as np

from lowlight_torch.io._orientation import composed, turned, unturned
from lowlight_torch.io._types import APPENDED, among

_USUAL = b"ftyp meta mdat moov free skip wide moof mfra sidx styp".split()
_ALPHAS = (b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha\0", b"urn:mpeg:hevc:2015:auxid:1\0")
_FULL_BOX_BYTES = 4  # a version and flags
# As EXIF orientations: `irot` counts quarter turns to the left, and `imir` names an axis.
_TURNS = {b"irot": (1, 8, 3, 6), b"imir": (4, 2)}
_ENTRY = struct.Struct(">H4xII")
_MOST_PROPERTIES = 255  # of one item, as in one entry of `ipma`


class MainImage(NamedTuple):
    """The primary item. For a grid, `coding` is that of its first tile, whose properties follow.

    `own` are the bytes of the file that announce its EXIF and its crop, which we read ourselves.
    """

    kind: bytes = b""
    coding: bytes = b""
    properties: tuple[tuple[bytes, memoryview], ...] = ()
    exif: bytes | None = None
    own: tuple[slice, ...] = ()
    left_out: tuple[str, ...] = ()

    def first(self, kind: bytes, prefix: bytes = b"") -> memoryview | None:
        """The rest of the first property of this kind that begins with `prefix`."""
        for found, body in self.properties:
            if found == kind and body[: len(prefix)] == prefix:
                return body[len(prefix) :]
        return None

    def code_points(self) -> tuple[int, int]:
        """The H.273 primaries and curve; 2 means unspecified."""
        return struct.unpack_from(">HH", self.first(b"colr", b"nclx") or b"\0\2\0\2")

    def orientation(self) -> int:
        orientation = 1
        for kind, body in self.properties:
            orientation = composed(orientation, _turn(kind, body))
        return orientation

    def cropped(self, stored: np.ndarray) -> np.ndarray:
        """The stored pixels that are shown. A crop refers to the picture as turned so far."""
        for kind, body in self.properties:
            stored = (
                _aperture(stored, body) if kind == b"clap" else turned(stored, _turn(kind, body))
            )
        return unturned(stored, self.orientation())


class _Cursor:
    """Reads on through one box. No count is trusted: reading past the end raises."""

    def __init__(self, data: memoryview, position: int, end: int) -> None:
        self.data, self.position, self.end = data, position, end

    def take(self, size: int) -> memoryview:
        if size > self.end - self.position:
            raise ValueError("a box is cut short")
        self.position += size
        return self.data[self.position - size : self.position]

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def version(self) -> int:
        return self.take(_FULL_BOX_BYTES)[0]

    def rest(self) -> memoryview:
        return self.data[self.position : self.end]

    def boxes(self) -> Iterator[tuple[bytes, "_Cursor"]]:
        while (left := self.end - self.position) >= 8:
            start, size, kind = self.position, self.number(4), bytes(self.take(4))
            size = self.number(8) if size == 1 else size or left
            end = start + min(size, left)
            if end < self.position:
                raise ValueError("a box is smaller than its header")
            yield kind, _Cursor(self.data, self.position, end)
            self.position = end


def main_image(data: bytes) -> MainImage:
    """What the `meta` box says of the main image. A sequence may have none."""
    boxes = _meta(data)
    if not boxes.keys() >= {b"pitm", b"iinf", b"iprp"}:
        return MainImage()
    primary = boxes[b"pitm"].number(4 if boxes[b"pitm"].version() else 2)
    types = dict(_item_types(boxes[b"iinf"]))
    references = list(_references(boxes[b"iref"])) if b"iref" in boxes else []
    tile = next((to for kind, by, to in references if (kind, by) == (b"dimg", primary)), primary)

    properties, of_tile, own, has_maps = [], [], [], False
    for item, kind, body, association in _associations(boxes[b"iprp"]):
        has_maps |= kind == b"auxC" and not bytes(body[_FULL_BOX_BYTES:]).startswith(_ALPHAS)
        if kind == b"clap":
            own.append(association)
        if item == primary:
            properties.append((kind, body))
        elif item == tile and kind != b"clap" and kind not in _TURNS:
            of_tile.append((kind, body))
    if len(properties) + len(of_tile) > _MOST_PROPERTIES:
        raise ValueError("its image has too many properties")

    blocks = [item for item, at in types.items() if data[at] == b"Exif"]
    own += [types[item] for item in blocks]
    describing = {by for kind, by, to in references if (kind, to) == (b"cdsc", primary)}
    exif = None
    if blocks and b"iloc" in boxes:
        item = next((item for item in blocks if item in describing), blocks[0])
        stores = [memoryview(data), *([boxes[b"idat"].rest()] if b"idat" in boxes else [])]
        block = _content(item, boxes[b"iloc"], stores)
        exif = block[4 + int.from_bytes(block[:4]) :] or block  # some omit the header's offset
    kind, coding = (data[types[item]] if item in types else b"" for item in (primary, tile))
    has_maps |= any(data[at] == b"tmap" for at in types.values())
    left_out = among({"its depth or gain map": has_maps, APPENDED: has_other_boxes(data)})
    return MainImage(kind, coding, (*properties, *of_tile), exif, tuple(own), left_out)


def has_other_boxes(data: bytes) -> bool:
    """Whether a file, which may also be an MP4, holds more than its pictures and their index."""
    file = _Cursor(memoryview(data), 0, len(data))
    try:
        return any(kind not in _USUAL for kind, _ in file.boxes())
    except ValueError:
        return True


def with_images(file: bytes, donor: bytes) -> bytes:
    """One AVIF with the coded images of another. libavif wrote both, for one size and layout."""
    data = bytearray(file + (len(donor) + 8).to_bytes(4) + b"mdat" + donor)
    own, given = _meta(cast(bytes, data)), _meta(donor)
    # Each item has one extent. Its entry is a number, two constants, an offset and a length.
    places = {item: rest for item, *rest in _ENTRY.iter_unpack(given[b"iloc"].rest()[8:])}
    for at in range(own[b"iloc"].position + 8, own[b"iloc"].end, _ENTRY.size):
        if place := places.get(int.from_bytes(data[at : at + 2])):
            struct.pack_into(">II", data, at + 6, len(file) + 8 + place[0], place[1])
    codings = {(item, kind): body for item, kind, body, _ in _associations(given[b"iprp"])}
    for item, kind, body, _ in _associations(own[b"iprp"]):
        if kind in (b"av1C", b"pixi"):
            body[:] = codings[item, kind]
        elif body[:4] == b"nclx":  # its matrix and range; the colours stay
            body[8:] = codings[item, kind][8:]
    return bytes(data)


def _meta(data: bytes) -> dict[bytes, _Cursor]:
    file = _Cursor(memoryview(data), 0, len(data))
    for meta in (box for kind, box in file.boxes() if kind == b"meta"):
        meta.version()
        return dict(meta.boxes())
    return {}


def _item_types(iinf: _Cursor) -> Iterator[tuple[int, slice]]:
    """Each item, and where its type is spelt."""
    iinf.take(4 if iinf.version() else 2)
    for kind, entry in iinf.boxes():
        if kind == b"infe" and (version := entry.version()) >= 2:
            item = entry.number(2 if version == 2 else 4)
            entry.take(6)  # its protection, then its type
            yield item, slice(entry.position - 4, entry.position)


def _references(iref: _Cursor) -> Iterator[tuple[bytes, int, int]]:
    """The kind of each reference, its item and its first target."""
    width = 4 if iref.version() else 2
    for kind, box in iref.boxes():
        item = box.number(width)
        if box.number(2):
            yield kind, item, box.number(width)


def _associations(iprp: _Cursor) -> Iterator[tuple[int, bytes, memoryview, slice]]:
    """An item, one of its properties, and where the two are joined."""
    properties: list[tuple[bytes, memoryview]] = []
    for kind, box in iprp.boxes():
        if kind == b"ipco":
            properties = [(name, body.rest()) for name, body in box.boxes()]
        elif kind == b"ipma":
            item_width, width = 4 if box.number(1) else 2, 1 + box.number(3) % 2
            for _ in range(box.number(4)):
                item = box.number(item_width)
                for _ in range(box.number(1)):
                    index = box.number(width) % 2 ** (8 * width - 1)  # the top bit: essential
                    if 0 < index <= len(properties):
                        at = slice(box.position - width, box.position)
                        name, body = properties[index - 1]
                        yield item, name, body, at


def _content(wanted: int, iloc: _Cursor, stores: list[memoryview]) -> bytes:
    """An item's bytes, from the file or from its `idat` box. Empty if they cannot be found."""
    version = iloc.version()
    (offset_width, length_width), (base_width, index_width) = (
        divmod(iloc.number(1), 16) for _ in range(2)
    )
    item_width, index_width = 4 if version == 2 else 2, index_width if version else 0
    extent_width = index_width + offset_width + length_width
    for _ in range(iloc.number(item_width)):
        item, method = iloc.number(item_width), iloc.number(2 if version else 0) % 16
        iloc.take(2)
        base, count = iloc.number(base_width), iloc.number(2)
        if item != wanted or method >= len(stores):
            iloc.take(count * extent_width)
            continue
        store, content = stores[method], bytearray()
        for _ in range(count if extent_width else 1):
            iloc.take(index_width)
            start, length = base + iloc.number(offset_width), iloc.number(length_width)
            content += store[start : start + (length or len(store))]
            if len(content) > len(store):  # extents that repeat one another
                return b""
        return bytes(content)
    return b""


def _turn(kind: bytes, body: memoryview) -> int:
    return _TURNS[kind][body[0] % len(_TURNS[kind])] if kind in _TURNS else 1


def _aperture(samples: np.ndarray, clap: memoryview) -> np.ndarray:
    """`clap` gives a width and a height, and its centre's offset from the picture's."""
    numbers = struct.unpack_from(">4IiIiI", clap)
    if not all(numbers[1::2]):
        raise ValueError("its crop divides by zero")
    width, height, right, down = map(Fraction, numbers[::2], numbers[1::2])

    def span(whole: int, size: Fraction, offset: Fraction) -> slice:
        start = math.floor(offset + (whole - size) / 2)
        return slice(max(start, 0), max(start + round(size), 0))

    samples = samples[span(samples.shape[0], height, down), span(samples.shape[1], width, right)]
    if not samples.size:
        raise ValueError("its crop lies outside the picture")
    return samples
