"""What an old library would misread is refused alone, with the version that reads it."""

import re
import struct

import imagecodecs
import numpy as np
import PIL
import pillow_heif
import pytest
import tifffile
import torch

from lowlight_torch.io import ImageFileError, Metadata, read_image, write_image
from tests.fuzz.seeds import saved
from tests.io.samples import channels_last, has, noise, save, scene

PALETTE = noise(16, 3)
INDICES = np.array([[1, 1, 2, 2], [5, 0, 0, 7]])


def bmp(header, entry_bytes, data, *, palette_counts=True):
    palette = np.pad(PALETTE[:, ::-1], ((0, 0), (0, entry_bytes - 3))).tobytes()
    offset = 14 + len(header) + len(palette) * palette_counts
    return b"BM" + struct.pack("<8xI", offset) + header + palette + data


RUNS = struct.pack("<IiiHHI12xII", 40, 4, 2, 1, 8, 1, 16, 0)
OS2, ROWS = struct.pack("<IHHHH", 12, 4, 2, 1, 4), b"\x50\x07\0\0\x11\x22\0\0"
SOUND = {
    "runs": bmp(RUNS, 4, b"\1\5\2\0\1\7\0\0" + b"\2\1\2\2\0\1"),
    "OS/2": bmp(OS2, 3, ROWS),
}
TRICKY = {
    "runs": bmp(RUNS, 4, b"\1\5\0\2\2\0\1\7\0\0" + b"\2\1\2\2\0\1"),
    "OS/2": bmp(OS2, 3, ROWS, palette_counts=False),
}


def refused(library, version):
    return pytest.raises(ImageFileError, match=re.escape(f"needs {library} {version} or newer"))


@pytest.mark.parametrize("kind", SOUND)
def test_only_the_bitmaps_that_old_pillow_misreads(tmp_path, monkeypatch, kind):
    def read(data):
        (tmp_path / "a.bmp").write_bytes(data)
        return channels_last(read_image(tmp_path / "a.bmp"))

    if has(pillow="12.2.0"):
        np.testing.assert_array_equal(read(TRICKY[kind]), PALETTE[INDICES])
        monkeypatch.setattr(PIL, "__version__", "12.1.1")
    np.testing.assert_array_equal(read(SOUND[kind]), PALETTE[INDICES])
    with refused("Pillow", "12.2.0"):
        read(TRICKY[kind])


def test_avif(tmp_path, monkeypatch):
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(scene()))
    monkeypatch.setattr(PIL, "__version__", "10.4.0")
    with refused("Pillow", "11.3.0"):
        read_image(tmp_path / "a.avif")
    with refused("Pillow", "11.3.0"):
        write_image(tmp_path / "b.avif", torch.zeros(3, 4, 4))


def test_heic(tmp_path, monkeypatch):
    path = save(tmp_path / "a.heic", scene())
    monkeypatch.setattr(pillow_heif, "__version__", "0.22.0")
    with refused("pillow-heif", "1.1.1"):
        read_image(path)


@pytest.mark.parametrize(("old", "needed"), [(imagecodecs, "2026.3.6"), (tifffile, "2026.3.3")])
def test_fax(tmp_path, monkeypatch, old, needed):
    (tmp_path / "a.tif").write_bytes(saved("TIFF", mode="1", compression="group4"))
    for library in (imagecodecs, tifffile):
        monkeypatch.setattr(library, "__version__", "2026.1.14" if library is old else "2026.10.1")
    with refused(old.__name__, needed):
        read_image(tmp_path / "a.tif")
    assert read_image(save(tmp_path / "b.tif", scene())).shape == (3, 40, 56)


def test_writing_a_bitmap_with_alpha(tmp_path, monkeypatch):
    monkeypatch.setattr(imagecodecs, "__version__", "2026.1.14")
    with refused("imagecodecs", "2026.3.6"):
        write_image(tmp_path / "a.bmp", torch.zeros(3, 4, 4), metadata=Metadata(alpha=noise(4, 4)))
    assert not list(tmp_path.iterdir())
