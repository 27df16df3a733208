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
from tests.io.samples import AVIF, BMP_ALPHA, FAX, SRGB, camera_exif, has, png16, png_chunk, scene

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


def tiff():
    for options in (
        {"rowsperstrip": 2, "compression": "lzw", "predictor": True},
        {"tile": (16, 16), "compression": "zlib"},
        {"tile": (1, 16, 16), "volumetric": True},
        {"planarconfig": "separate", "compression": "packbits", "bigtiff": True},
    ):
        buffer = io.BytesIO()
        pixels = PICTURE.transpose(2, 0, 1) if "planarconfig" in options else PICTURE
        pixels = pixels[None] if "volumetric" in options else pixels
        tifffile.imwrite(buffer, pixels, photometric="rgb", **options)
        yield buffer.getvalue()
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer) as writer:
        writer.write(PICTURE[..., 0] / np.float32(255), subifds=1)
        writer.write(PICTURE[::2, ::2, 0], subfiletype=1)
    yield buffer.getvalue()
    yield from (saved("TIFF", mode=mode) for mode in ("P", "CMYK", "RGBA"))
    if has(**FAX):
        yield from (saved("TIFF", mode="1", compression=name) for name in ("group3", "group4"))
    yield saved("TIFF", compression="jpeg")


def bmp():
    yield from (saved("BMP", mode=mode) for mode in ("1", "L", "P", "RGB"))
    if has(**BMP_ALPHA):
        yield bytes(imagecodecs.bmp_encode(np.dstack([PICTURE, PICTURE[..., 0]])))
    runs = bytearray(saved("BMP", mode="P"))
    struct.pack_into("<I", runs, 30, 1)  # run-length coded
    yield bytes(runs[: int.from_bytes(runs[10:14], "little")]) + b"\x0c\1\0\0" * 8 + b"\0\1"


def netpbm():
    yield from (saved("PPM", mode=mode) for mode in ("1", "L", "RGB"))
    yield b"P1 3 2 # plain\n010 1 1 0"
    yield b"P2 2 2 1023\n0 5 900 1023\n"
    yield b"P3 1 2 7\r\n1 2 3 4 5 6"
    header = b"P7\nWIDTH 2\nHEIGHT 3\nDEPTH 4\nMAXVAL 65535\nTUPLTYPE RGB_ALPHA\nENDHDR\n"
    yield header + bytes(range(48))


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
    turns = clap(4, 4, 1, -1), (b"irot", b"\1"), (b"imir", b"\1")
    yield heif_with(heic.getvalue(), *turns)
    if has(**AVIF):
        yield heif_with(saved("AVIF", mode="RGBA"), *turns)
        yield saved("AVIF", exif=camera_exif(6), xmp=MOTION_XMP)
        yield imagecodecs.avif_encode(PICTURE.astype(np.uint16), bitspersample=10, transfer=8)
    yield saved("WEBP", exif=camera_exif(6), xmp=MOTION_XMP, icc_profile=SRGB)


def xmp():
    yield MOTION_XMP
    yield b'<x:xmpmeta><rdf:Description tiff:Orientation="6" GCamera:MicroVideo="1"/></x:xmpmeta>'
    yield b"<!DOCTYPE x [<!ENTITY a 'aa'>]><!-- a --><![CDATA[<]]>" + MOTION_XMP + b" " * 99
