"""Reading and writing neither change the caller's process nor depend on how it has set Pillow."""

import subprocess
import sys

import pytest
from PIL import Image, ImageFile

from lowlight_torch.io import ImageFileError, read_image
from tests.io.samples import SUFFIXES, noise, save


@pytest.mark.parametrize(("suffix", "shape"), [(".jpg", (3,)), (".bmp", (3,)), (".bmp", ())])
def test_a_truncated_file_is_refused_whatever_pillow_was_told(tmp_path, monkeypatch, suffix, shape):
    path = save(tmp_path / f"a{suffix}", noise(64, 64, *shape))
    path.write_bytes(path.read_bytes()[:-999])
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    with pytest.raises(ImageFileError, match="damaged"):
        read_image(path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_pillows_limit_on_pixels_plays_no_part(tmp_path, monkeypatch, suffix):
    path = save(tmp_path / f"a{suffix}", noise(64, 64, 3))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(path).shape == (3, 64, 64)


def test_nothing_is_set_for_the_whole_process(tmp_path):
    program = f"""
import logging, os, warnings
import imagecodecs, numpy, pillow_heif, tifffile, torch
from PIL import Image, ImageFile

def state():
    settings = [(k, v) for m in (Image, ImageFile, pillow_heif.options) for k, v in vars(m).items()]
    loggers = [logging.getLogger(name) for name in ("", "PIL", "tifffile", "imagecodecs")]
    return (
        dict(os.environ), list(warnings.filters), numpy.geterr(), "HEIF" in Image.OPEN,
        [(k, v) for k, v in settings if k.isupper() and isinstance(v, int | None)],
        [(logger.level, list(logger.handlers), list(logger.filters)) for logger in loggers],
    )

before = state()
from lowlight_torch.io import read_image, write_image
for suffix in {[*SUFFIXES, ".ppm"]}:
    write_image({str(tmp_path / "a")!r} + suffix, torch.rand(3, 64, 64))
    read_image({str(tmp_path / "a")!r} + suffix)
assert state() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)
