"""What the benchmarks share: photos, inputs for any method, and tables."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch
import torch.nn.functional as F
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


def look(images: Iterable[Tensor]) -> Tensor:
    """The mean local contrast and chroma of uint8 images, in CIELAB at 96x96.

    Local contrast is the distance of L from its 9x9 mean, and chroma is the length of (a, b).
    """
    import kornia  # Here, so that the timings of other benchmarks do not include it.

    small = torch.stack([F.adaptive_avg_pool2d(image / 255, 96) for image in images])
    lightness, colour = kornia.color.rgb_to_lab(small).split([1, 2], 1)
    detail = lightness[..., 4:-4, 4:-4] - F.avg_pool2d(lightness, 9, 1)
    return torch.stack([detail.abs().mean(), colour.norm(dim=1).mean()])


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is ready."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
