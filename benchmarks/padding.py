"""How far padding moves each method's picture, with and without a mask.

LOWLIGHT_DATA=FOLDER python -m benchmarks.padding [--every N]
"""

import argparse
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import data_folder, print_table
from lowlight_torch._catalog import SINGLE_IMAGE_METHODS

GREY = 114 / 255


def letterbox(height: int, width: int) -> tuple[int, ...]:
    across, down = max(height - width, 0), max(width - height, 0)
    return across // 2, across - across // 2, down // 2, down - down // 2


# From a photo's size, the margins to the left, to the right, above and below.
LAYOUTS = {"letterbox": letterbox, "corner": lambda height, width: (0, width // 3, 0, height // 2)}


def distance_from_unpadded(
    method: Callable[..., Tensor], photo: Tensor, layout: str, masked: bool = True
) -> float:
    """The mean absolute difference over the picture, in levels of 255."""
    margins = LAYOUTS[layout](*photo.shape[-2:])
    mask = F.pad(torch.ones_like(photo[:1], dtype=torch.bool), margins)
    result = method(F.pad(photo, margins, value=GREY), mask=mask if masked else None)
    picture = F.pad(result, [-margin for margin in margins])
    return 255 * (picture - method(photo)).abs().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=25, help="take every Nth photo of exdark")
    paths = sorted((data_folder() / "exdark").rglob("*.jpg"))[:: parser.parse_args().every]
    photos = [ll.io.read_image(path) / 255 for path in paths]
    ways = [("letterbox", False), ("letterbox", True), ("corner", True)]

    def cell(name: str, layout: str, masked: bool) -> str:
        method = getattr(ll.functional, name)
        levels = torch.tensor([distance_from_unpadded(method, x, layout, masked) for x in photos])
        return f"{levels.median():.1f} / {levels.max():.1f}"

    print_table(
        f"Levels from the unpadded result on {len(photos)} photos, median / worst",
        ["method", *(f"{layout}, {'mask' if masked else 'no mask'}" for layout, masked in ways)],
        ([f"`{name}`", *(cell(name, *way) for way in ways)] for name in SINGLE_IMAGE_METHODS),
    )


if __name__ == "__main__":
    main()
