"""XMP packets, edited by cutting bytes, so that all that stays is as its writer left it.

An XML parser would refuse the sloppy packets that other tools read, and would expand entities.
No pattern here can backtrack, so the time is linear in the packet's length.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

_TAG = re.compile(
    rb"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)"
    rb"""|<(?P<closes>/?)(?P<name>[^\s<>/!?]++)(?P<rest>(?:[^<>"']++|"[^"<]*+"|'[^'<]*+')*+)>""",
    re.DOTALL,
)
_ATTRIBUTE = re.compile(rb"""\s([^\s=]++)\s*+=\s*+(?:"[^"]*+"|'[^']*+')""")
_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*+(?:=\s*+["']|>)\s*+)([1-8])""")
_EXTENSION = re.compile(rb"""HasExtendedXMP\s*+(?:=\s*+["']|>)\s*+(\w{32})""")
_END = b"</rdf:RDF"
# A few kilobytes of a PNG can inflate to millions of either. What lies beyond is left as it is.
_MOST_TAGS, _MOST_PROPERTIES = 500_000, 10_000

# Gain maps, depth maps, sound and motion clips are appended to a photo and indexed in its XMP.
_ATTACHMENT_NAMESPACE = re.compile(
    rb"""\sxmlns:([^\s=]++)\s*+=\s*+["']http://ns\.(?:"""
    rb"google\.com/photos/(?:1\.0/(?:container|image|depthmap|audio)|dd/1\.0)"
    rb"""|adobe\.com/hdr-gain-map|apple\.com/(?:HDRGainMap|pixeldatainfo))[^"'<]*+["']"""
)
_ATTACHMENT_PREFIXES = {b"Container", b"GContainer", b"hdrgm", b"GImage", b"GDepth", b"GAudio"}
_ATTACHMENT_NAMES = (b"MicroVideo", b"MotionPhoto", b"HasExtendedXMP", b"Thumbnails")
_ATTACHMENT_INDEX = re.compile(rb"[<\s]\w{0,32}(?:Container:Directory|:MicroVideo|:MotionPhoto)")
EMBEDDED = re.compile(rb"G(?:Image|Depth|Audio):Data")
_USED_PREFIX = re.compile(rb"[<\s]([^\s<:]++):")

_POINTER = (
    b'<rdf:Description rdf:about="" xmlns:xmpNote="http://ns.adobe.com/xmp/note/"'
    b' xmpNote:HasExtendedXMP="%s"/>'
)


class _Property(NamedTuple):
    """A top-level property, written as an attribute or as an element, and the bytes it spans."""

    name: bytes
    start: int
    end: int


def orientation(xmp: bytes | None) -> int | None:
    match = _ORIENTATION.search(xmp or b"")
    return int(match[2]) if match else None


def with_orientation(xmp: bytes | None, value: int) -> bytes | None:
    return xmp and _ORIENTATION.sub(rb"\g<1>%d" % value, xmp)


def without_attachments(xmp: bytes | None) -> bytes | None:
    """The packet without its thumbnails, nor its index of attachments, which no result carries."""
    if not xmp:
        return None
    prefixes = _ATTACHMENT_PREFIXES | set(_ATTACHMENT_NAMESPACE.findall(xmp))

    def is_attachment(found: _Property) -> bool:
        prefix, _, name = found.name.partition(b":")
        return prefix in prefixes or name.startswith(_ATTACHMENT_NAMES)

    if not (attachments := list(filter(is_attachment, _properties(xmp)))):
        return None if _has_open_index(xmp) else xmp
    xmp = _cut(xmp, attachments)
    used = set(_USED_PREFIX.findall(xmp))
    xmp = _ATTACHMENT_NAMESPACE.sub(lambda match: match[0] if match[1] in used else b"", xmp)
    return None if _has_open_index(xmp) else xmp


def extension_id(xmp: bytes) -> bytes | None:
    """The digest by which a JPEG's packet names the part of itself that did not fit."""
    match = _EXTENSION.search(xmp)
    return match[1] if match else None


def joined(xmp: bytes, extension: bytes) -> bytes:
    """One packet with the descriptions of both."""
    root = next((tag for tag in _TAG.finditer(extension) if tag["name"] == b"rdf:RDF"), None)
    if root is None or _END not in extension:
        return xmp
    return _extended(xmp, extension[root.end() : extension.rindex(_END)])


def split(xmp: bytes, limit: int) -> tuple[bytes | None, bytes]:
    """A packet of at most `limit` bytes, and an extension with the largest properties."""
    if len(xmp) > limit and (trailer := xmp.rfind(b"<?xpacket end")) > 0:
        xmp = xmp[:trailer].rstrip() + xmp[trailer:]  # the padding for edits in place
    if len(xmp) <= limit:
        return xmp, b""
    staying = sorted(_properties(xmp), key=lambda found: found.end - found.start)
    moving, excess = [], len(xmp) + len(_POINTER % bytes(32)) - limit
    while excess > 0 and staying:
        moving.append(staying.pop())
        excess -= moving[-1].end - moving[-1].start
    if excess > 0 or _END not in xmp:
        return None, b""
    extension = re.sub(rb"<\?xpacket[^<>]*+>", b"", _cut(xmp, staying)).strip()
    digest = hashlib.md5(extension, usedforsecurity=False).hexdigest().upper().encode()
    return _extended(_cut(xmp, moving), _POINTER % digest), extension


def _properties(xmp: bytes) -> Iterator[_Property]:
    return islice(_all_properties(xmp), _MOST_PROPERTIES)


def _all_properties(xmp: bytes) -> Iterator[_Property]:
    depth = 0  # 1 within a top-level description, 2 and more within one of its properties
    name, start = b"", 0
    for tag in islice(_TAG.finditer(xmp), _MOST_TAGS):
        if not tag["name"] or (depth == 0 and not tag["name"].endswith(b":Description")):
            continue
        if not tag["closes"]:
            depth += 1
            if depth == 1:
                for attribute in _ATTRIBUTE.finditer(xmp, *tag.span("rest")):
                    if not attribute[1].startswith((b"xml", b"rdf:")):
                        yield _Property(attribute[1], *attribute.span())
            elif depth == 2:
                name, start = tag["name"], tag.start()
        if tag["closes"] or tag["rest"].endswith(b"/"):
            if depth == 2:
                yield _Property(name, start, tag.end())
            depth = max(depth - 1, 0)


def _has_open_index(xmp: bytes) -> bool:
    """Whether a packet is too broken to cut, and would send viewers to bytes that are gone."""
    return _END not in xmp and _ATTACHMENT_INDEX.search(xmp) is not None


def _cut(xmp: bytes, properties: Iterable[_Property]) -> bytes:
    parts, position = [], 0
    for _, start, end in sorted(properties, key=lambda found: found.start):
        parts.append(xmp[position:start])
        position = end
    return b"".join([*parts, xmp[position:]])


def _extended(xmp: bytes, descriptions: bytes) -> bytes:
    end = xmp.rfind(_END)
    return xmp if end < 0 else xmp[:end] + descriptions + xmp[end:]
