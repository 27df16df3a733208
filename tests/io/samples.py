"""Pictures and files for the tests, made without the code under test."""

import struct
import zlib
from importlib.metadata import version

import numpy as np
import pillow_heif
import pytest
from PIL import ExifTags, Image, ImageCms


def has(**oldest):
    """Whether these libraries are installed in these versions, or in newer ones."""
    return all(np.lib.NumpyVersion(version(name)) >= oldest[name] for name in oldest)


def needs(**oldest):
    return pytest.mark.skipif(not has(**oldest), reason=f"needs at least {oldest}")


# test_old_libraries.py has what happens without these.
AVIF = {"pillow": "11.3.0", "imagecodecs": "2025.11.11"}
FAX = {"imagecodecs": "2026.3.6", "tifffile": "2026.3.3"}
BMP_ALPHA = {"imagecodecs": "2026.3.6"}
SUFFIXES = [".jpg", ".png", ".tif", ".webp", ".bmp", *[".avif"] * has(**AVIF), ".heic"]
WITH_METADATA = [suffix for suffix in SUFFIXES if suffix != ".bmp"]
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
GREY_PROFILE = SRGB[:16] + b"GRAY" + SRGB[20:]
ARTIST = "Zoë 夜".encode()


def scene(height=40, width=56, seed=0):
    """A dark, smooth `(H, W, 3)` uint8 picture with no symmetry, another for each seed."""
    coarse = np.random.default_rng(seed).integers(2, 110, (3, 4, 3), dtype=np.uint8)
    return np.array(Image.fromarray(coarse).resize((width, height), Image.Resampling.BICUBIC))


def noise(*shape, dtype=np.uint8):
    return np.random.default_rng(1).integers(0, np.iinfo(dtype).max + 1, shape, dtype=dtype)


def save(path, pixels, **options):
    """Save with Pillow, losslessly or nearly so."""
    pillow_heif.register_heif_opener()
    best = {
        ".jpg": {"quality": 100, "subsampling": 0},
        ".webp": {"lossless": True, "exact": True},
        ".avif": {"quality": 100, "subsampling": "4:4:4" if pixels.ndim == 3 else "4:0:0"},
        ".heic": {"quality": -1, "chroma": 444},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, **(best.get(path.suffix.lower(), {}) | options))
    return path


def load(path):
    """The pixels that Pillow finds."""
    pillow_heif.register_heif_opener()
    with Image.open(path) as image:
        return np.array(image)


def channels_last(image):
    return image.permute(1, 2, 0).squeeze(-1).numpy()


def largest_difference(first, second):
    assert first.shape == second.shape
    return np.abs(first.astype(float) - second).max()


def camera_exif(orientation=1, endian="<"):
    exif = Image.Exif()
    exif.endian = endian
    exif[ExifTags.Base.Orientation] = orientation
    exif[ExifTags.Base.Make] = "Nocturne"
    exif[ExifTags.Base.Artist] = ARTIST
    exif[ExifTags.IFD.Exif] = {
        ExifTags.Base.ISOSpeedRatings: 6400,
        ExifTags.Base.DateTimeOriginal: "2024:01:02 23:59:00",
    }
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitudeRef: "N"}
    return exif.tobytes()


def png_chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png_header(width, height, bits=8, colour_type=2):
    fields = struct.pack(">IIBBBBB", width, height, bits, colour_type, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + png_chunk(b"IHDR", fields)


def png16(pixels, extra=b""):
    """A 16-bit PNG of `(H, W, 1..4)` pixels, straight from the specification."""
    height, width, channels = pixels.shape
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    header = png_header(width, height, 16, {1: 0, 2: 4, 3: 2, 4: 6}[channels])
    return header + extra + png_chunk(b"IDAT", zlib.compress(rows)) + png_chunk(b"IEND", b"")


def cmyk_profile():
    """A press whose inks are far from ideal: a look-up table from CMYK corners to Lab."""
    ramp = bytes(range(256))
    corners = bytes(
        value
        for c, m, y, k in np.ndindex(2, 2, 2, 2)
        for value in (255 - 50 * c - 60 * m - 10 * y - 120 * k, 128 + 30 * (m - c), 128 + 40 * y)
    )
    identity = struct.pack(">9i", *(65536 * np.eye(3, dtype=int)).flat)
    table = b"mft1" + bytes(4) + bytes([4, 3, 2, 0]) + identity + ramp * 4 + corners + ramp * 3
    header = struct.pack(">I4xI", 144 + len(table), 0x02100000) + b"prtrCMYKLab " + SRGB[24:128]
    return header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table
