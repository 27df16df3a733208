"""What must hold for any bytes. Each target takes them and a scratch file."""

import struct
import tracemalloc
import zlib
from contextlib import suppress
from unittest import mock

from lowlight_torch.io import ImageFileError, _types, _xmp
from lowlight_torch.io._formats import FORMATS
from lowlight_torch.io._orientation import stated_orientation
from lowlight_torch.io._read import read_picture
from lowlight_torch.io._tone import tone_curve
from lowlight_torch.io._write import encode_picture
from tests.io.samples import png_chunk, png_header

MAX_PIXELS = 128 * 128  # small, so that the time goes into parsing
PADDED_PIXELS = 256 * 256  # the allowance for a tile, lowered along with it
MOST_BYTES = (48 << 20) + 160 * PADDED_PIXELS  # the former is for metadata, which may be inflated
_PIXELS = png_chunk(b"IDAT", zlib.compress(bytes(8))) + png_chunk(b"IEND", b"")


def read_and_write(data, path, formats):
    """Raises an `ImageFileError`, or else the picture can be written and read again."""
    path.write_bytes(data)
    keep = len(data) % 2 == 0
    picture = read_picture(path, MAX_PIXELS, keep_orientation=keep)
    tone_curve(picture.metadata.icc_profile)
    name = formats[len(data) // 2 % len(formats)]
    format = FORMATS[name if picture.metadata.alpha is None else "png"]
    path.write_bytes(encode_picture(picture.pixels, picture.metadata, format, None))
    try:
        again = read_picture(path, MAX_PIXELS, keep_orientation=True)
    except ImageFileError as error:
        raise AssertionError("what was written cannot be read") from error
    assert again.pixels.shape == picture.pixels.shape
    assert keep or stated_orientation(again.metadata) == 1


def as_file(data, path, formats=("png", "jpeg", "tiff")):
    try:
        read_and_write(data, path, formats)
    except ImageFileError as error:
        message = error.strerror
    else:
        return
    assert message.isascii()
    assert message.isprintable()


def beside_pixels(chunk, path):
    """No block of metadata, however broken, may cost the picture."""
    read_and_write(png_header(3, 2, colour_type=0) + chunk + _PIXELS, path, ("png", "jpeg", "tiff"))


def exif(data, path):
    beside_pixels(png_chunk(b"eXIf", data), path)
    if data.startswith((b"II", b"MM")):
        as_file(data, path)


def png(data, path):
    as_file(data, path)
    mended, position = bytearray(data), 8  # hardly any mutant would get past the checksums
    with suppress(struct.error):
        while True:
            end = position + 8 + struct.unpack_from(">I", data, position)[0]
            struct.pack_into(">I", mended, end, zlib.crc32(data[position + 4 : end]))
            position = end + 4
    as_file(mended, path)


def boxes(data, path):
    as_file(data, path, ("png",))


def xmp(data, path):
    beside_pixels(png_chunk(b"iTXt", b"XML:com.adobe.xmp" + bytes(5) + data), path)
    limit = len(data) * 3 // 4  # as if it were too long for a JPEG's segment
    packet, extension = _xmp.split(data, limit)
    assert len(packet or b"") <= limit
    assert len(_xmp.joined(packet or b"", extension)) <= 2 * len(data)


def within_memory(target):
    """Counts what Python and NumPy allocate. The fuzzer's limit on the process covers the rest."""

    def run(data, path):
        tracemalloc.start()
        try:
            with mock.patch.object(_types, "_PADDED_PIXELS", PADDED_PIXELS):
                target(data, path)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert peak < MOST_BYTES, f"{len(data)} bytes took {peak >> 20} MB"

    return run


TARGETS = {target.__name__: within_memory(target) for target in (exif, png, boxes, xmp)}
TARGETS |= dict.fromkeys(("jpeg", "tiff", "bmp", "netpbm"), within_memory(as_file))
