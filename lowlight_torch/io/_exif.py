"""EXIF and XMP blocks: reading the orientation, and keeping them true of the upright result."""

import re
import struct

from lowlight_torch.io import _ifd

PREFIX = b"Exif\0\0"
_ORIENTATION, _PIXELS_ACROSS, _PIXELS_DOWN = 274, 40962, 40963
# The tags of a first directory that are about the photograph and not about how it is stored:
# document, description, make, model, orientation, software, date, artist, computer, rating,
# copyright, IPTC, and the title, comment, author, keywords and subject of Windows.
_DESCRIPTIVE = {269, 270, 271, 272, 274, 305, 306, 315, 316, 18246, 18249, 33432, 33723}
_DESCRIPTIVE |= set(range(40091, 40096))
_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))([1-8])")
# Gain maps and motion clips are appended to a JPEG and indexed in its XMP. They are not carried.
_XMP_ATTACHMENT = re.compile(rb"Container:Directory|GCamera:MicroVideo|HasExtendedXMP")


def parsable(block: bytes | None) -> bytes | None:
    """The block from its TIFF header on, or None: broken EXIF must not cost the picture."""
    if not block:
        return None
    while block.startswith(PREFIX):
        block = block.removeprefix(PREFIX)
    try:
        _ifd.parse(block)
    except ValueError:
        return None
    return block


def orientation(exif: bytes | None, xmp: bytes | None) -> int:
    """The orientation, 1 to 8, from EXIF or else from XMP."""
    if exif and (field := _ifd.parse(exif).fields.get(_ORIENTATION)):
        value = _ifd.number(field, _ifd.byte_order(exif))
        return value if 1 <= value <= 8 else 1
    match = _XMP_ORIENTATION.search(xmp or b"")
    return int(match[2]) if match else 1


def upright_exif(exif: bytes | None, width: int, height: int) -> bytes | None:
    """Reset the orientation, state the new size and unlink the thumbnail, which is now stale.

    The block is patched in place, because maker notes hold offsets that a move would break.
    """
    if not exif:
        return None
    block, order, top = bytearray(exif), _ifd.byte_order(exif), _ifd.parse(exif)
    fields = top.fields | top.children.get(_ifd.EXIF_IFD, top).fields
    for tag, value in ((_ORIENTATION, 1), (_PIXELS_ACROSS, width), (_PIXELS_DOWN, height)):
        field = fields.get(tag)
        if field and len(field.value) in (2, 4) and value < 256 ** len(field.value):
            code = "H" if len(field.value) == 2 else "I"
            struct.pack_into(order + code, block, field.position, value)
    block[top.link_position : top.link_position + 4] = bytes(4)
    return bytes(block)


def upright_xmp(xmp: bytes | None) -> bytes | None:
    if not xmp or _XMP_ATTACHMENT.search(xmp):
        return None
    return _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)


def descriptive(directory: _ifd.Directory) -> _ifd.Directory:
    """What moves between an EXIF block and the directory of a TIFF file."""
    fields = {tag: field for tag, field in directory.fields.items() if tag in _DESCRIPTIVE}
    return directory._replace(fields=fields)


def shrink(exif: bytes, limit: int) -> bytes:
    """Fit a block into `limit` bytes by giving up its largest fields."""
    if len(exif) <= limit:
        return exif
    top = _ifd.parse(exif)
    tables = [top.fields, *(child.fields for child in top.children.values())]
    by_size = sorted(
        ((table, tag) for table in tables for tag in table), key=lambda at: len(at[0][at[1]].value)
    )
    while len(exif := _ifd.serialise(top, _ifd.byte_order(exif))) > limit and by_size:
        table, tag = by_size.pop()
        del table[tag]
    return exif


def without_orientation(exif: bytes) -> bytes:
    """The block with no orientation tag if that says upright. Nothing in it moves."""
    top = _ifd.parse(exif)
    order, block, field = _ifd.byte_order(exif), bytearray(exif), top.fields.get(_ORIENTATION)
    if field is None or len(field.value) > 4 or _ifd.number(field, order) != 1:
        return exif
    (start,) = struct.unpack_from(order + "I", block, 4)
    (count,) = struct.unpack_from(order + "H", block, start)
    entry, end = field.position - 8, top.link_position + 4
    block[entry:end] = block[entry + 12 : end] + bytes(12)
    struct.pack_into(order + "H", block, start, count - 1)
    return bytes(block)
