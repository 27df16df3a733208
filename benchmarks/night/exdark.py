"""ExDark's photos and boxes, split by photo, and the objects cut from them."""

import csv
import random
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from PIL import Image
from torch import Tensor
from torchvision.transforms.functional import pil_to_tensor

Part = Literal["choose", "report"]

# People are left out, since ImageNet has no class for them.
CLASSES = (
    *("bicycle", "boat", "bottle", "bus", "car", "cat"),
    *("chair", "cup", "dog", "motorbike", "table"),
)
CHOOSING_SHARE = 0.4
SMALLEST_BOX, MARGIN, MOST_PER_PHOTO, SIDE = 48, 1.15, 2, 160


class Box(NamedTuple):
    """An object's class, and its centre and size as shares of the photo."""

    name: str
    x: float
    y: float
    width: float
    height: float


class Objects(NamedTuple):
    """uint8 crops, each one's index in `CLASSES`, and the number of the photo that it is from."""

    crops: Tensor
    labels: Tensor
    photos: Tensor


def boxes_by_photo(folder: Path, part: Part) -> dict[Path, list[Box]]:
    """The photos to choose settings on, or the others, to report on."""
    boxes: dict[Path, list[Box]] = {}
    with (folder / "boxes.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            box = Box(row["class"], *(float(row[key]) for key in Box._fields[1:]))
            boxes.setdefault(folder / row["photo"], []).append(box)
    paths = sorted(boxes)
    random.Random(0).shuffle(paths)
    chosen = round(len(paths) * CHOOSING_SHARE)
    parts = {"choose": paths[:chosen], "report": paths[chosen:]}
    return {path: boxes[path] for path in sorted(parts[part])}


def cut_objects(folder: Path, part: Part) -> Objects:
    """Square crops around each photo's first large boxes."""
    crops, labels, photos = [], [], []
    for number, (path, boxes) in enumerate(boxes_by_photo(folder, part).items()):
        with Image.open(path) as photo:
            large = [
                box
                for box in boxes
                if box.name in CLASSES and min(_pixels(box, photo)) >= SMALLEST_BOX
            ]
            for box in large[:MOST_PER_PHOTO]:
                crops.append(_square(photo, box))
                labels.append(CLASSES.index(box.name))
                photos.append(number)
    return Objects(torch.stack(crops), torch.tensor(labels), torch.tensor(photos))


def _pixels(box: Box, photo: Image.Image) -> tuple[float, float]:
    return box.width * photo.width, box.height * photo.height


def _square(photo: Image.Image, box: Box) -> Tensor:
    """The square is moved, and if need be shrunk, to lie in the photo, so it holds no padding."""
    side = min(MARGIN * max(_pixels(box, photo)), *photo.size)
    left, top = (
        min(max(centre * length - side / 2, 0), length - side)
        for centre, length in ((box.x, photo.width), (box.y, photo.height))
    )
    corners = left, top, min(left + side, photo.width), min(top + side, photo.height)
    crop = photo.convert("RGB").resize((SIDE, SIDE), Image.Resampling.BILINEAR, corners)
    return pil_to_tensor(crop)
