"""The segments of a JPEG: parting those that code the picture from those that describe it."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from lowlight_torch.io import _exif, _ifd, _iptc, _xmp
from lowlight_torch.io._types import APPENDED, RECORD_MARK, Metadata, Refusal, among

START, END = b"\xff\xd8", b"\xff\xd9"
_APP0, _APP1, _APP2, _APP13, _APP14, _COMMENT, _SCAN = 0xE0, 0xE1, 0xE2, 0xED, 0xEE, 0xFE, 0xDA
_FRAMES = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}
# The next marker that has a length, or the end. Stuffed zeros and restarts belong to a scan.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_MOST_SCANS = 500  # each costs a pass over the picture; encoders write about ten
_BODY_BYTES, JFIF_END = 65533, 20

_JFIF, _ADOBE, _ICC, _MPF = b"JFIF\0", b"Adobe", b"ICC_PROFILE\0", b"MPF\0"
_XMP, _XMP_EXTENSION = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_PHOTOSHOP = b"Photoshop 3.0\0"
_KNOWN = (
    _JFIF,
    b"JFXX",
    _ADOBE,
    _ICC,
    _MPF,
    b"Exif",
    _XMP,
    _XMP_EXTENSION,
    _PHOTOSHOP,
    RECORD_MARK,
)
_MP_ENTRIES, _MP_PREVIEW, _MP_VIEW = 0xB002, 1, 2


class Frame(NamedTuple):
    """A frame header. Its marker names the coding process."""

    marker: int
    bits: int
    height: int
    width: int
    channels: int


class Parted(NamedTuple):
    """`coded` is a JPEG of the picture alone, which ends in a marker even if the file does not.

    `last_bits` is the byte by which its last scan names the bits that it adds. `end` is where
    the file's end marker stops, or zero if it has none.
    """

    frame: Frame
    coded: bytes
    scans: int
    last_bits: bytes
    end: int
    described: list[tuple[int, bytes]]


def part(data: bytes) -> Parted:
    frame, coded, described = None, list[bytes | memoryview]([START]), []
    position, scans, last_bits, in_scan = len(START), 0, b"", False
    while True:
        found = _MARKER.search(data, position)
        if in_scan:
            coded.append(memoryview(data)[position : found.start() if found else None])
        if not found or found[0] == END:
            break
        marker, start = found[0][1], found.end() + 2
        position = start + max(int.from_bytes(data[start - 2 : start]) - 2, 0)
        body, in_scan = data[start:position], marker == _SCAN
        if in_scan:
            scans, last_bits = scans + 1, body[-1:]
        if marker in _FRAMES and frame is None and len(body) >= 6:
            frame = Frame(marker, *struct.unpack_from(">BHHB", body))
        is_description = marker == _COMMENT or marker >> 4 == _APP0 >> 4
        if is_description:
            described.append((marker, body))
        if not is_description or _sets_colour_space(marker, body):
            coded.append(segment(marker, body))
    if frame is None or not scans:
        raise ValueError("it ends before its image data")
    if scans > _MOST_SCANS:
        raise Refusal(f"it has {scans} scans, and more than {_MOST_SCANS} are not supported")
    end = found.end() if found else 0
    return Parted(frame, b"".join([*coded, END]), scans, last_bits, end, described)


def segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def metadata_of(described: list[tuple[int, bytes]]) -> Metadata:
    def bodies(marker: int, prefix: bytes = b"") -> list[bytes]:
        return [b[len(prefix) :] for m, b in described if m == marker and b.startswith(prefix)]

    xmp = next(iter(bodies(_APP1, _XMP)), None)
    if xmp and (digest := _xmp.extension_id(xmp)):
        # Each piece begins with the length of the whole and its own offset.
        pieces = sorted(set(bodies(_APP1, _XMP_EXTENSION + digest)))
        xmp = _xmp.joined(xmp, b"".join(piece[8:] for piece in pieces))
    # Each piece of a profile begins with its own number and their count.
    profile = b"".join(piece[2:] for piece in sorted(set(bodies(_APP2, _ICC))))
    return Metadata(
        # A long block goes on in further segments. Some writers misspell the prefix's last byte.
        exif=b"".join(piece[1:] for piece in bodies(_APP1, _exif.PREFIX[:-1])),
        icc_profile=profile,
        xmp=xmp,
        dpi=_density(next(iter(bodies(_APP0, _JFIF)), b"")),
        _native={
            "resources": _iptc.resources(b"".join(bodies(_APP13, _PHOTOSHOP))),
            "comment": b"\n".join(bodies(_COMMENT)),
        },
    )


def beyond(parted: Parted, data: bytes) -> tuple[int, tuple[str, ...]]:
    """How many views the file has, and what it holds besides one picture and its previews."""
    index = next((b for m, b in parted.described if m == _APP2 and b.startswith(_MPF)), None)
    pictures = []  # the kind and the length of each further one
    if (index := _exif.parsable(index)) and (field := _ifd.parse(index).fields.get(_MP_ENTRIES)):
        rows = field.value[16 : len(field.value) // 16 * 16]
        pictures = list(struct.iter_unpack(_ifd.byte_order(index) + "II8x", rows))
    kinds = [kind >> 16 & 0xFF for kind, _ in pictures]
    previews = sum(size for kind, size in pictures if kind >> 16 & 0xFF == _MP_PREVIEW)
    rest = data[parted.end :].strip(b"\0\xff").removesuffix(b"\xd9") if parted.end else b""
    unknown = any(m != _COMMENT and not body.startswith(_KNOWN) for m, body in parted.described)
    extras = {APPENDED: len(rest) > previews, "its maker's own segments": unknown}
    return 1 + len(kinds) * (_MP_VIEW in kinds), among(extras)


def describing(metadata: Metadata) -> Iterator[bytes]:
    """The segments that come before the picture, with each block in as many as it takes."""
    dpi = metadata.dpi if metadata.dpi and max(metadata.dpi) < 2**16 - 1 else None
    density = struct.pack(">BHH", bool(dpi), *(max(round(each), 1) for each in dpi or (1, 1)))
    yield segment(_APP0, _JFIF + b"\1\1" + density + bytes(2))
    if exif := metadata.exif:
        yield segment(_APP1, _exif.PREFIX + _exif.shrink(exif, _BODY_BYTES - len(_exif.PREFIX)))
    pieces = list(_pieces(metadata.icc_profile or b"", len(_ICC) + 2))
    for number, (_, piece) in enumerate(pieces, 1):
        yield segment(_APP2, _ICC + bytes([number, len(pieces)]) + piece)
    xmp, extension = _xmp.split(metadata.xmp or b"", _BODY_BYTES - len(_XMP))
    if xmp:
        yield segment(_APP1, _XMP + xmp)
    if xmp and extension and (digest := _xmp.extension_id(xmp)):
        prefix = _XMP_EXTENSION + digest + len(extension).to_bytes(4)
        for offset, piece in _pieces(extension, len(prefix) + 4):
            yield segment(_APP1, prefix + offset.to_bytes(4) + piece)
    for _, piece in _pieces(metadata._native.get("resources", b""), len(_PHOTOSHOP)):
        yield segment(_APP13, _PHOTOSHOP + piece)
    for _, piece in _pieces(metadata._native.get("comment", b""), 0):
        yield segment(_COMMENT, piece)


def _pieces(data: bytes, header_bytes: int) -> Iterator[tuple[int, bytes]]:
    size = _BODY_BYTES - header_bytes
    return ((offset, data[offset : offset + size]) for offset in range(0, len(data), size))


def _sets_colour_space(marker: int, body: bytes) -> bool:
    return len(body) >= 12 and (marker, body[:5]) in ((_APP0, _JFIF), (_APP14, _ADOBE))


def _density(jfif: bytes) -> tuple[float, float] | None:
    if len(jfif) < 7:
        return None
    unit, across, down = struct.unpack_from(">2xBHH", jfif)
    scale = {1: 1.0, 2: 2.54}.get(unit)
    return (across * scale, down * scale) if scale else None
