"""The chunks of a PNG: parting those that code the picture from those that describe it."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from lowlight_torch.io import _iptc
from lowlight_torch.io._colour import profile_of_code_points, profile_of_gamma
from lowlight_torch.io._types import APPENDED, Metadata, Refusal, among

SIGNATURE, HEADER_BYTES = b"\x89PNG\r\n\x1a\n", 33  # the latter with the IHDR chunk
_CODING = (b"IHDR", b"PLTE", b"tRNS", b"IDAT")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_COLOUR = (b"cICP", b"sRGB", b"gAMA", b"cHRM")
# These are kept too, or say only how the old pixels were stored or shown. The last is our own.
_KNOWN = {*_COLOUR, *b"eXIf iCCP pHYs sBIT bKGD hIST sPLT tIME iDOT acTL fcTL llRC".split()}
_INFLATED_BYTES = 16 << 20  # for the profile, and again for all text together
_INCHES_A_METRE = 1 / 0.0254
_XMP_KEY, _COMMENT_KEY = b"XML:com.adobe.xmp", b"Comment"
# GIMP, ImageMagick and ExifTool store blocks as hexadecimal text, under these keys.
_RAW = b"Raw profile type "
_RAW_BLOCKS = {b"exif": "exif", b"app1": "exif", b"xmp": "xmp", b"iptc": "iptc", b"8bim": "8bim"}
_RAW_BLOCKS |= {b"icc": "profile", b"icm": "profile"}
_STALE_KEYS = (b"exif:Orientation", b"tiff:Orientation")  # ImageMagick's copies of the tag


class Parted(NamedTuple):
    """`coded` is a PNG of the picture alone. `single` has the first side chunk of each kind."""

    coded: bytes
    single: dict[bytes, bytes]
    text: list[tuple[bytes, bytes]]
    left_out: tuple[str, ...]


def part(data: bytes) -> Parted:
    coded, single, text = [], dict[bytes, bytes](), []
    view, position = memoryview(data), len(SIGNATURE)
    while position + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, position)
        whole, position = view[position : position + length + 12], position + length + 12
        if kind == b"IEND" or not kind.isalpha():
            break
        # The decoder checks the pixels' sums, without holding the GIL.
        is_intact = position <= len(data) and (
            kind == b"IDAT" or zlib.crc32(whole[4:-4]) == int.from_bytes(whole[-4:])
        )
        if kind in _CODING:
            if not is_intact:
                raise ValueError(f"its {kind.decode()} chunk is cut short or fails its checksum")
            coded.append(whole)
        elif kind[:1].isupper() and is_intact:
            raise Refusal(f"it needs the chunk {kind.decode()}, which is not supported")
        elif kind in _TEXT:  # a wrong checksum here is mostly an editor's, and tools read on
            text.append((kind, bytes(whole[8 : 8 + length])))
        elif is_intact or kind == b"eXIf":
            single.setdefault(kind, bytes(whole[8 : 8 + length]))
    if not any(whole[4:8] == b"IDAT" for whole in coded):
        raise ValueError("it has no image data: the IDAT chunk is missing")
    extras = {f"its chunk {kind.decode()}": kind not in _KNOWN for kind in single}
    left_out = among(extras | {APPENDED: data[position:].strip(b"\0")})
    return Parted(b"".join([SIGNATURE, *coded, chunk(b"IEND", b"")]), single, text, left_out)


def chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def metadata_of(parted: Parted, *, is_grey: bool) -> Metadata:
    blocks, kept = _read_text(parted.text)
    profile, colour_chunks = _colour(parted.single, blocks.get("profile"), is_grey)
    dpi = None
    if len(size := parted.single.get(b"pHYs", b"")) == 9 and size[8] == 1:
        across, down = struct.unpack_from(">II", size)
        dpi = (across / _INCHES_A_METRE, down / _INCHES_A_METRE)
    return Metadata(
        exif=parted.single.get(b"eXIf") or blocks.get("exif"),
        icc_profile=profile,
        xmp=blocks.get("xmp"),
        dpi=dpi,
        _native={
            "png": kept,
            "resources": _iptc.resources(blocks.get("8bim", b""), blocks.get("iptc", b"")),
            "comment": blocks.get("comment", b""),
        },
        _png_colour=(profile, colour_chunks),
    )


def side_chunks(metadata: Metadata) -> Iterator[bytes]:
    if metadata.icc_profile:
        yield chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc_profile))
    profile, colour_chunks = metadata._png_colour
    if profile == metadata.icc_profile:
        yield colour_chunks
    if metadata.exif:
        yield chunk(b"eXIf", metadata.exif)
    if metadata.xmp:
        yield chunk(b"iTXt", _XMP_KEY + bytes(5) + metadata.xmp)
    if metadata.dpi:
        across, down = (round(dpi * _INCHES_A_METRE) for dpi in metadata.dpi)
        yield chunk(b"pHYs", struct.pack(">IIB", across, down, 1))
    if block := metadata._native.get("resources"):
        text = b"\niptc\n%8d\n%s\n" % (len(block), block.hex("\n", -36).encode())
        yield chunk(b"tEXt", _RAW + b"iptc\0" + text)
    if "png" in metadata._native:
        yield metadata._native["png"]
    elif comment := metadata._native.get("comment", b"").replace(b"\0", b""):
        is_utf8 = comment.decode(errors="replace").encode() == comment  # or else Latin-1
        kind, gap = (b"iTXt", bytes(5)) if is_utf8 else (b"tEXt", bytes(1))
        yield chunk(kind, _COMMENT_KEY + gap + comment)


def _read_text(chunks: list[tuple[bytes, bytes]]) -> tuple[dict[str, bytes], bytes]:
    """The blocks that any format can hold, by name, and the chunks to write again as they are."""
    blocks: dict[str, bytes] = {}
    kept, budget = bytearray(), _INFLATED_BYTES
    for kind, body in chunks:
        key, _, rest = body.partition(b"\0")
        name = {_XMP_KEY: "xmp", _COMMENT_KEY: "comment"}.get(key)
        if key.startswith(_RAW):
            name = _RAW_BLOCKS.get(key.removeprefix(_RAW).lower())
        if name in (None, "comment") and key not in _STALE_KEYS and 0 < len(key) < 80:
            kept += chunk(kind, body)
        if name is None or name in blocks:
            continue
        # As in any viewer, a broken side chunk does not cost the picture.
        with suppress(ValueError, IndexError, zlib.error, Refusal):
            text = rest[2:].split(b"\0", 2)[2] if kind == b"iTXt" else rest
            if kind == b"zTXt" or (kind == b"iTXt" and rest[0]):
                # What fails spends all that is left, or each of many bombs would be inflated.
                allowed, budget = budget, 0
                text = _inflate(text[1:] if kind == b"zTXt" else text, allowed)
                budget = allowed - len(text)
            if key.startswith(_RAW):
                length, digits = text.split(b"\n", 3)[2:]
                if digits.translate(None, b"0123456789abcdefABCDEF \t\r\n"):  # stray bytes follow
                    digits = digits.translate(None, b" \t\r\n")[: 2 * int(length)]
                text = bytes.fromhex(digits.decode())
            blocks[name] = text
    return blocks, bytes(kept)


def _colour(
    single: dict[bytes, bytes], profile: bytes | None, is_grey: bool
) -> tuple[bytes | None, bytes]:
    """A profile for the description that takes precedence, and the chunks that agree with it."""
    found = {kind: single[kind] for kind in _COLOUR if kind in single}
    if len(codes := found.get(b"cICP", b"")) == 4:
        profile = profile_of_code_points(codes[0], codes[1], is_grey=is_grey)
        return profile, chunk(b"cICP", codes[:3] + b"\1")  # results have the full range
    found.pop(b"cICP", None)
    if b"iCCP" in single:
        with suppress(zlib.error):
            profile = _inflate(single[b"iCCP"].partition(b"\0")[2][1:], _INFLATED_BYTES)
    if profile:
        return profile, b""
    if b"sRGB" not in found:
        gamma, points = found.get(b"gAMA", b""), found.get(b"cHRM", b"")
        profile = profile_of_gamma(
            1e5 / int.from_bytes(gamma) if len(gamma) == 4 and any(gamma) else None,
            tuple(n / 1e5 for n in struct.unpack(">8I", points)) if len(points) == 32 else None,
            is_grey=is_grey,
        )
    return profile, b"".join(chunk(kind, body) for kind, body in found.items())


def _inflate(data: bytes, limit: int) -> bytes:
    inflated = zlib.decompressobj().decompress(data, limit + 1)
    if len(inflated) > limit:  # for text, the caller passes over this
        raise Refusal(f"its colour profile inflates beyond the limit of {limit >> 20} MB")
    return inflated
