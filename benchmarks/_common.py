"""What the benchmarks share: photos, inputs for any method, and tables."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch
from torch import Tensor

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS


def data_folder() -> Path:
    folder = os.environ.get("LOWLIGHT_DATA")
    if not folder:
        raise SystemExit("this needs real photos: set LOWLIGHT_DATA (see docs/benchmarks.md)")
    return Path(folder)


def photos(folder: Path) -> Iterable[Tensor]:
    return (ll.io.read_image(path) for path in sorted(folder.iterdir()))


def dark_photo(height: int, width: int) -> Tensor:
    """A real photo as `(1, 3, H, W)`, mirrored outwards to that size to keep its grain."""
    if os.environ.get("LOWLIGHT_DATA"):
        photo = ll.io.read_image(data_folder() / "lol-eval/low/1.png")
    else:
        import skimage.data

        photo = torch.tensor(skimage.data.rocket()).permute(2, 0, 1)
    for dim, size in ((-2, height), (-1, width)):
        while photo.shape[dim] < size:
            photo = torch.cat([photo, photo.flip(dim)], dim)
    return photo[None, :, :height, :width].contiguous() / 255


def arguments(name: str, image: Tensor) -> tuple[Tensor, ...]:
    """What a method takes: the image, or two or three exposures made from it."""
    if METHODS[name].takes == "image":
        return (image,)
    brighter = [ll.ops.camera_response(image, ratio).clamp_(0, 1) for ratio in (4.0, 16.0)]
    if METHODS[name].takes == "pair":
        return image, brighter[1]
    return (torch.stack([image, *brighter], -4),)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is ready."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
