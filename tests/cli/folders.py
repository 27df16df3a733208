"""Making and inspecting folders of photos, and the library's own results to compare with."""

import sys
from pathlib import Path

import torch

from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from tests.io.samples import channels_last, save, scene

DEFAULT = SINGLE_IMAGE_METHODS[0]
COMMAND = [sys.executable, "-m", "lowlight_torch"]


def photos(*names, **size):
    """A different picture under each name."""
    return [save(Path(name), scene(seed=seed, **size)) for seed, name in enumerate(names)]


def numbered(count, **size):
    return photos(*(f"in/{index:03}.png" for index in range(count)), **size)


def listing(folder):
    """All files, hidden ones too."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return sorted(path.relative_to(folder).as_posix() for path in files)


def contents(folder):
    return {name: Path(folder, name).read_bytes() for name in listing(folder)}


def tensor(pixels):
    return torch.atleast_3d(torch.from_numpy(pixels)).permute(2, 0, 1)


def enhanced(pixels, name=DEFAULT, **settings):
    return channels_last(METHODS[name].load()(**settings)(tensor(pixels)))
