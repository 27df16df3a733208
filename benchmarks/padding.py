"""How far padding moves each method's picture, with and without a mask.

LOWLIGHT_DATA=FOLDER python -m benchmarks.padding [--every N]
"""

import argparse
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms import v2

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


def rotated(x: Tensor) -> Tensor:
    return v2.functional.rotate(x, 30, expand=True)


def within(inside: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Black out the rest of an image, whose rows and columns run from -1 to 1."""

    def cut(x: Tensor) -> Tensor:
        rows, columns = (torch.linspace(-1, 1, side) for side in x.shape[-2:])
        return x * inside(rows[:, None], columns)

    return cut


OUTLINES = {
    "rotated": rotated,
    "round": within(lambda y, x: y.hypot(x) < 1),
    "pierced": within(lambda y, x: (y % 0.4 < 0.2) | (x % 0.4 < 0.2)),
}


def distance_under_outline(method: Callable[..., Tensor], photo: Tensor, outline: str) -> float:
    """Likewise, from the whole photo's result under the same outline."""
    cut = OUTLINES[outline]
    mask = cut(torch.ones_like(photo[:1])) > 0.5
    difference = method(cut(photo), mask=mask) - cut(method(photo))
    return 255 * difference[:, mask[0]].abs().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=25, help="take every Nth photo of exdark")
    paths = sorted((data_folder() / "exdark").rglob("*.jpg"))[:: parser.parse_args().every]
    photos = [ll.io.read_image(path) / 255 for path in paths]
    ways = {
        "letterbox, no mask": partial(distance_from_unpadded, layout="letterbox", masked=False),
        **{name: partial(distance_from_unpadded, layout=name) for name in LAYOUTS},
        **{name: partial(distance_under_outline, outline=name) for name in OUTLINES},
    }

    def cell(name: str, distance: Callable[..., float]) -> str:
        levels = torch.tensor([distance(getattr(ll.functional, name), x) for x in photos])
        return f"{levels.median():.1f} / {levels.max():.1f}"

    print_table(
        f"Levels from the unpadded result on {len(photos)} photos, median / worst",
        ["method", *ways],
        ([f"`{name}`", *(cell(name, x) for x in ways.values())] for name in SINGLE_IMAGE_METHODS),
    )


if __name__ == "__main__":
    main()
