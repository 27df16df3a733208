"""Metadata blocks and container parts for the tests, built from their specifications."""

import hashlib
import struct

from tests.io.samples import png_chunk

# A keyword and a place.
IPTC = b"\x1c\2\0\0\2\0\4" + b"\x1c\2\x19\0\7harbour" + b"\x1c\2\x5a\0\6Tromso"
PHOTOSHOP = b"Photoshop 3.0\0" + b"8BIM\4\4\0\0" + struct.pack(">I", len(IPTC)) + IPTC


def xmp_packet(attributes=b"", elements=b""):
    return b"""<?xpacket begin="" id="W5M0MpCehiHzreSzNTczkc9d"?>
<x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description rdf:about="" xmlns:xmp="http://ns.adobe.com/xap/1.0/"
 xmlns:dc="http://purl.org/dc/elements/1.1/" xmlns:tiff="http://ns.adobe.com/tiff/1.0/" %s>
%s</rdf:Description></rdf:RDF></x:xmpmeta><?xpacket end="w"?>""" % (attributes, elements)


KEYWORDS = b"<dc:subject><rdf:Bag><rdf:li>harbour</rdf:li></rdf:Bag></dc:subject>"
MOTION_XMP = xmp_packet(
    b"""xmlns:GCamera="http://ns.google.com/photos/1.0/camera/" GCamera:MotionPhoto="1"
 xmlns:Box="http://ns.google.com/photos/1.0/container/" xmp:Rating="5" tiff:Orientation="1"
 xmlns:Item="http://ns.google.com/photos/1.0/container/item/" GCamera:BurstID='a>b'
 xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0" """,
    b"""<Box:Directory><rdf:Seq><rdf:li><rdf:Description><Box:Item Item:Mime="video/mp4"/>
</rdf:Description></rdf:li></rdf:Seq></Box:Directory>
<GCamera:MicroVideoOffset>4000</GCamera:MicroVideoOffset>"""
    + KEYWORDS,
)


def exif_block(*entries, order="<", following=b""):
    """One directory of `(tag, type, count, value or offset)`. `following` begins after its link."""
    rows = b"".join(struct.pack(order + "HHI4s", *entry) for entry in entries)
    header = (b"II*\0" if order == "<" else b"MM\0*") + struct.pack(order + "IH", 8, len(entries))
    return header + rows + bytes(4) + following


def jpeg_segment(marker, body):
    return bytes([0xFF, marker]) + struct.pack(">H", len(body) + 2) + body


def extended_xmp_segments(piece_bytes):
    """A rating in the packet; keywords and a depth map in its extension, last piece first."""
    depth = b'xmlns:GDepth="http://ns.google.com/photos/1.0/depthmap/" GDepth:Data="AAAA"'
    extension = xmp_packet(depth, KEYWORDS)
    digest = hashlib.md5(extension).hexdigest().upper().encode()
    note = b'xmlns:xmpNote="http://ns.adobe.com/xmp/note/" xmpNote:HasExtendedXMP="%s"' % digest
    bodies = [b"http://ns.adobe.com/xap/1.0/\0" + xmp_packet(note + b' xmp:Rating="5"')]
    for offset in reversed(range(0, len(extension), piece_bytes)):
        place = digest + struct.pack(">II", len(extension), offset)
        piece = extension[offset : offset + piece_bytes]
        bodies.append(b"http://ns.adobe.com/xmp/extension/\0" + place + piece)
    return b"".join(jpeg_segment(0xE1, body) for body in bodies)


def raw_profile(name, block):
    """A block as ImageMagick stores it in a PNG."""
    text = b"\n%s\n%8d\n%s\n" % (name, len(block), block.hex().encode())
    return png_chunk(b"tEXt", b"Raw profile type " + name + b"\0" + text)


def box(kind, body):
    return struct.pack(">I", len(body) + 8) + kind + body


def clap(width, height, right, down):
    """A crop whose centre is so many half pixels from the picture's."""
    return b"clap", struct.pack(">4IiIiI", width, 1, height, 1, right, 2, down, 2)


def _children(data):
    while data:
        size, kind = struct.unpack_from(">I4s", data)
        yield kind, data[8:size]
        data = data[size:]


def heif_with(data, *properties):
    """An AVIF or HEIC whose images all have these further essential `(kind, body)` properties."""
    top = dict(_children(data))
    meta = dict(_children(top[b"meta"][4:]))
    iprp = dict(_children(meta[b"iprp"]))
    known, old, ipma = len(list(_children(iprp[b"ipco"]))), iprp[b"ipma"][8:], iprp[b"ipma"][:8]
    added = bytes(0x80 + known + 1 + index for index in range(len(properties)))
    while old:
        ipma += old[:2] + bytes([old[2] + len(added)]) + old[3 : 3 + old[2]] + added
        old = old[3 + old[2] :]
    ipco = iprp[b"ipco"] + b"".join(box(*each) for each in properties)
    meta[b"iprp"] = box(b"ipco", ipco) + box(b"ipma", ipma)
    # The items' data stays where it is: the old box is blanked, and the new one goes last.
    start = data.index(b"meta")
    blanked = (
        data[:start] + b"free" + bytes(len(top[b"meta"])) + data[start + 4 + len(top[b"meta"]) :]
    )
    return blanked + box(b"meta", bytes(4) + b"".join(box(*each) for each in meta.items()))
