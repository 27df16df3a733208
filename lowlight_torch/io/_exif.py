"""EXIF blocks: what they say of the picture, and keeping them true of the result."""

import re
import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache

from lowlight_torch.io import _ifd

PREFIX = b"Exif\0\0"
EMPTY = _ifd.serialise(_ifd.Directory({}, {}), "<")
_ORIENTATION, _SIZE = 274, (40962, 40963)
_X_RESOLUTION, _Y_RESOLUTION, _RESOLUTION_UNIT = 282, 283, 296
_UNITS_AN_INCH: dict[float, float] = {0: 1.0, 2: 1.0, 3: 2.54}  # unstated, inch, centimetre
_COLOUR_SPACE, _UNCALIBRATED, _INTEROP_INDEX = 40961, 0xFFFF, 1
# The tags of a first directory that are about the photograph and not about how it is stored.
DESCRIPTIVE = {
    *(269, 270, 271, 272, 274, 285),  # document, description, make, model, orientation, page
    *(305, 306, 315, 316, 18246, 18249, 33432),  # software, date, artist, host, rating, copyright
    *(11, 32781, 37393, 37394, 37395, 50735),  # editor, ID, number, security, history, serial
    *range(40091, 40096),  # title, comment, author, keywords, subject
    *(33434, 33437, 34850, 34855, *range(36867, 37387), 37510),  # exposure, where TIFF/EP has it
    *(33550, 33922, 34264, 34735, 34736, 34737),  # GeoTIFF
}
HEADER = re.compile(rb"II[*+]\0|MM\0[*+]")
_LONGEST_PREFIX = 64  # writers put none, one, several or a misspelt one
# A JPEG's scan: a header for one channel or three, and then data up to the next marker.
_SCAN = re.compile(
    rb"\xff\xda\0(?:\x08\x01|\x0c\x03)(?:[^\xff]++|\xff[\0\xd0-\xd7])++(?=\xff[\xc4\xd9\xda])"
)
_parsed = lru_cache(maxsize=32)(_ifd.parse)  # a block is asked many things; change none of these


def parsable(block: bytes | None) -> bytes | None:
    """The block from its TIFF header on, or None: broken EXIF must not cost the picture."""
    if not block or not (header := HEADER.search(block, 0, _LONGEST_PREFIX)):
        return None
    block = block[header.start() :]
    try:
        top = _parsed(block)
    except ValueError:
        return None
    order = _ifd.byte_order(block)
    (count,) = struct.unpack_from(order + "H", block, top.entries.start - 2)
    is_whole = count == len(top.entries) and not _ifd.is_big(block)
    return block if is_whole else _ifd.serialise(top, order)


def cleaned(exif: bytes, size: Sequence[int] = (), *, is_upright: bool = False) -> bytes:
    """Only the tags, with any new width and height. Thumbnails show what a crop has removed."""
    spans, values = [slice(0, 8)], dict(zip(_SIZE, size, strict=False))
    for directory in _all(_parsed(exif)):
        spans.append(slice(directory.entries.start - 2, directory.entries.stop))
        spans += [span for span in directory.values if span.stop - span.start > 4]  # not inline
    patched = _patched(exif, values | {_ORIENTATION: 1} if is_upright else values)
    kept = bytearray(max(span.stop for span in spans) + 4)  # a directory ends in an empty link
    for span in spans:
        kept[span] = patched[span]
    return without_previews(bytes(kept))


def without_previews(block: bytes) -> bytes:
    """Blank the pixels of each JPEG in a block whose layout only its maker knows."""
    return _SCAN.sub(lambda scan: bytes(len(scan[0])), block)


def orientation(exif: bytes | None) -> int | None:
    """The orientation, 1 to 8, or None if the block has none."""
    if not exif or not (field := _parsed(exif).fields.get(_ORIENTATION)):
        return None
    value = _ifd.number(field, _ifd.byte_order(exif))
    return int(value) if value in range(1, 9) else 1


def resolution(exif: bytes, directory: _ifd.Directory | None = None) -> tuple[float, float] | None:
    """Pixels per inch, across and down, as this directory or the first states them."""
    directory, order = directory or _parsed(exif), _ifd.byte_order(exif)
    across, down, unit = (
        _ifd.number(directory.fields.get(tag), order)
        for tag in (_X_RESOLUTION, _Y_RESOLUTION, _RESOLUTION_UNIT)
    )
    scale = _UNITS_AN_INCH.get(unit)
    return (across * scale, down * scale) if scale and across > 0 and down > 0 else None


def says_adobe_rgb(exif: bytes) -> bool:
    """Cameras set to Adobe RGB embed no profile, and say it with these two tags."""
    details = _parsed(exif).children.get(_ifd.EXIF_IFD)
    if not details or not (interop := details.children.get(_ifd.INTEROP_IFD)):
        return False
    space = _ifd.number(details.fields.get(_COLOUR_SPACE), _ifd.byte_order(exif))
    index = interop.fields.get(_INTEROP_INDEX)
    return space == _UNCALIBRATED and index is not None and index.value.startswith(b"R03")


def with_orientation(exif: bytes | None, value: int) -> bytes | None:
    """The block with this orientation. Upright needs no tag, so none is added for it."""
    if value != 1 and orientation(exif) is None:
        exif = exif or EMPTY
        top, order, block = _ifd.parse(exif), _ifd.byte_order(exif), bytearray(exif)
        top.fields[_ORIENTATION] = _ifd.Field(_ifd.SHORT, 1, struct.pack(order + "H", value))
        _ifd.append(block, top)
        return bytes(block)
    return exif and _patched(exif, {_ORIENTATION: value})


def descriptive(directory: _ifd.Directory) -> _ifd.Directory:
    """What moves between an EXIF block and the directory of a TIFF file."""
    fields = {tag: field for tag, field in directory.fields.items() if tag in DESCRIPTIVE}
    return directory._replace(fields=fields)


def shrink(exif: bytes, limit: int) -> bytes:
    """Fit a block into `limit` bytes by giving up its largest fields."""
    if len(exif) <= limit:
        return exif
    top, order = _ifd.parse(exif), _ifd.byte_order(exif)
    fields = [(directory.fields, tag) for directory in _all(top) for tag in directory.fields]
    fields.sort(key=lambda at: len(at[0][at[1]].value))
    while (excess := len(exif := _ifd.serialise(top, order)) - limit) > 0 and fields:
        while excess > 0 and fields:
            table, tag = fields.pop()
            excess -= len(table.pop(tag).value) + 12
    return exif


def _all(directory: _ifd.Directory) -> Iterator[_ifd.Directory]:
    yield directory
    for child in directory.children.values():
        yield from _all(child)


def _patched(exif: bytes, values: dict[int, int]) -> bytes:
    """Rewrite each entry of these tags, of any type. Nothing moves: maker notes hold offsets."""
    block, order = bytearray(exif), _ifd.byte_order(exif)
    for directory in _all(_parsed(exif)):
        for position in directory.entries if values.keys() & directory.fields else ():
            (tag,) = struct.unpack_from(order + "H", exif, position)
            if tag in values:
                kind, code = (_ifd.SHORT, "H2x") if values[tag] < 2**16 else (_ifd.LONG, "I")
                struct.pack_into(f"{order}HI{code}", block, position + 2, kind, 1, values[tag])
    return bytes(block)
