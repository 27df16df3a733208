"""The solver against SciPy's: `LOWLIGHT_DATA=photos python -m benchmarks.solver accuracy|speed`.

The direct solve of the 1080p photo takes a minute or more, and several gigabytes.
"""

import argparse
import timeit
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import torch
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import dark_photo, data_folder, print_table
from tests import reference
from tests.scenes import decibels

PHOTOS = (
    "lol-eval/low/1.png",
    "lime/1.bmp",
    "lime/8.bmp",
    "dicm/02.jpg",
    "dicm/27.jpg",
    "mef/Cave.png",
    "mef/House.png",
    "exdark/00013.jpg",
    "lsrw-train/low/2037.jpg",
    "phone/night.jpg",
)
ITERATIONS = {"lime": (None, 40), "bimef": (None, 6)}


def up_to_1080p(path: Path) -> Tensor:
    image = ll.io.read_image(path) / 255
    height, width = image.shape[-2:]
    if height * width > 1080 * 1920:
        size = (1080, 1920) if width > height else (1920, 1080)
        image = (ll.ops.resize(image, size).clamp(0, 1) * 255).round() / 255
    return image


def accuracy(data: Path) -> Iterator[list[str]]:
    images = [up_to_1080p(data / name) for name in PHOTOS]
    for name, settings in (("lime", {}), ("bimef", {"ratio": 5.0})):
        direct, ours = getattr(reference, name), getattr(ll.functional, name)
        truths = [reference.to_tensor(direct(reference.to_array(x), **settings)) for x in images]
        for count in ITERATIONS[name]:
            results = [ours(x, iterations=count, **settings) for x in images]
            values = list(map(decibels, results, truths))
            worst = 255 * max((a - b).abs().max() for a, b in zip(results, truths, strict=True))
            figures = (f"{x:.1f}" for x in (min(values), median(values), worst))
            yield [f"`{name}`", str(count or "default"), *figures]


def speed() -> Iterator[list[str]]:
    image = dark_photo(400, 600)
    system = reference.lime_system(reference.to_array(image[0]))
    direct = min(timeit.repeat(lambda: reference.solve(*system), number=1, repeat=3))
    ours = min(timeit.repeat(lambda: ll.functional.lime(image), number=1, repeat=10))
    yield [f"{direct * 1000:.0f}", f"{ours * 1000:.0f}", f"{direct / ours:.1f}x"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["accuracy", "speed"])
    if parser.parse_args().table == "speed":
        title = f"LIME at 600x400, on {torch.get_num_threads()} threads"
        print_table(title, ["SciPy's solve alone, ms", "all of `lime`, ms", "faster"], speed())
    else:
        header = ["method", "iterations", "least dB", "median dB", "worst pixel, levels"]
        print_table("Against a direct solve", header, accuracy(data_folder()))


if __name__ == "__main__":
    main()
