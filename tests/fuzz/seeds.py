"""Small, valid inputs from which the fuzzer starts, one list for each parser."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import tifffile
from PIL import Image

from tests.io.blocks import (
    IPTC,
    MOTION_XMP,
    PHOTOSHOP,
    clap,
    exif_block,
    extended_xmp_segments,
    heif_with,
    jpeg_segment,
    raw_profile,
)
from tests.io.samples import SRGB, camera_exif, png16, png_chunk, scene

PICTURE = scene(8, 12)


def saved(format, pixels=PICTURE, mode=None, **options):
    buffer = io.BytesIO()
    Image.fromarray(pixels).convert(mode).save(buffer, format, **options)
    return buffer.getvalue()


def exif():
    yield from (camera_exif(6, endian) for endian in "<>")
    yield exif_block((274, 1, 1, b"\6"), (40962, 4, 1, b"\1"), (34665, 4, 1, b"\x08"))
    for options in ({}, {"bigtiff": True, "byteorder": ">"}, {"compression": "zlib"}):
        buffer = io.BytesIO()
        tags = [(274, "H", 1, 8), (281, "H", 1, 4095), (33723, "B", len(IPTC), IPTC)]
        tifffile.imwrite(buffer, PICTURE.astype(np.uint16), extratags=tags, **options)
        yield buffer.getvalue()
    yield saved("TIFF", mode="1", compression="group4")
    yield saved("TIFF", mode="P")
    yield saved("TIFF", compression="jpeg")


def jpeg():
    described = {"exif": camera_exif(6), "xmp": MOTION_XMP, "icc_profile": SRGB, "comment": b"pier"}
    plain = saved("JPEG")
    yield saved("JPEG", dpi=(300, 300), **described)
    yield saved("JPEG", progressive=True)
    yield saved("JPEG", mode="CMYK", restart_marker_blocks=1)
    yield saved("MPO", save_all=True, append_images=[Image.fromarray(PICTURE)])
    yield plain[:2] + extended_xmp_segments(200) + jpeg_segment(0xED, PHOTOSHOP) + plain[2:]
    yield imagecodecs.jpeg8_encode(PICTURE.astype(np.uint16), bitspersample=12)


def png():
    points = struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)
    for extra in (
        png_chunk(b"gAMA", struct.pack(">I", 100000)) + png_chunk(b"cHRM", points),
        png_chunk(b"cICP", bytes([12, 8, 0, 0])) + png_chunk(b"sBIT", b"\n\n\n"),
        png_chunk(b"iTXt", b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(MOTION_XMP)),
        png_chunk(b"zTXt", b"Comment\0\0" + zlib.compress(bytes(1 << 20))),
        raw_profile(b"exif", camera_exif(6)) + raw_profile(b"iptc", PHOTOSHOP[14:]),
    ):
        yield png16(PICTURE.astype(np.uint16), extra)
    yield saved("PNG", exif=camera_exif(3), icc_profile=SRGB, dpi=(72, 72))
    yield saved("PNG", mode="P", transparency=0)


def boxes():
    heic = io.BytesIO()
    pillow_heif.encode(
        "RGB", (64, 64), scene(64, 64).tobytes(), heic, exif=camera_exif(), quality=1
    )
    avif = saved("AVIF", exif=camera_exif(6), xmp=MOTION_XMP)
    for data in (saved("AVIF", mode="RGBA"), heic.getvalue()):
        yield heif_with(data, clap(4, 4, 1, -1), (b"irot", b"\1"), (b"imir", b"\1"))
    yield avif
    yield imagecodecs.avif_encode(PICTURE.astype(np.uint16), bitspersample=10, transfer=8)
    yield saved("WEBP", exif=camera_exif(6), xmp=MOTION_XMP, icc_profile=SRGB)


def xmp():
    yield MOTION_XMP
    yield b'<x:xmpmeta><rdf:Description tiff:Orientation="6" GCamera:MicroVideo="1"/></x:xmpmeta>'
    yield b"<!DOCTYPE x [<!ENTITY a 'aa'>]><!-- a --><![CDATA[<]]>" + MOTION_XMP + b" " * 99
