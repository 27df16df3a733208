"""The photos of the fit, each reduced to what the estimates read and a few thousand pixels.

The smoothing does not depend on the fitted constants, so it is done once, here.
"""

from collections.abc import Iterable
from pathlib import Path

import cv2
import torch
import torch.nn.functional as F
from torch import Tensor

import lowlight_torch as ll
from benchmarks import auto_enhance as benchmark
from benchmarks import hard_scenes
from benchmarks._common import photos
from benchmarks.night import exdark
from lowlight_torch.methods.auto_enhance import cells, depths, estimates, relighting, smoothing
from lowlight_torch.ops._quiet_blocks import quiet_noise

Samples = dict[str, Tensor]  # Each has one row for each photo.

CAMERAS = ("lol", "lsrw", "sice")
BACKLIT = (
    *(f"dicm/{n}.jpg" for n in (10, 15, 29, 34, 36, 38, 41, 43, 61)),
    *(f"mef/{name}.png" for name in ("ChineseGarden", "House", "Venice", "Kluki")),
    "lime/4.bmp",
)
# Earlier versions turned their black to fog or mottle, or their sky to day.
ONCE_SPOILED = (
    *(f"exdark/0{n}.jpg" for n in (4373, 2368, 3293, 1063, 3418)),
    "lime/7.bmp",
    "dicm/27.jpg",
)
LAMP_SHARES = [0.001 * 1.5**step for step in range(6, 14)]
SIDE, PAIR_SIDE, SCENE_SIDE = 40, 64, 96
_ONE = torch.ones(1, 1, 1, 1)


def training_photos(data: Path) -> dict[str, Samples]:
    sets = {}
    for name in CAMERAS:
        lows = sorted((data / f"{name}-train/low").iterdir())
        lows = [path for path in lows if name != "lol" or path.stem not in benchmark.LEFT_OUT]
        sets[name] = stacked(_pair(path, path.parents[1] / "high" / path.name) for path in lows)
    sets["night"] = stacked(map(_night, exdark.boxes_by_photo(data / "exdark", "choose")))
    sets["backlit"] = stacked(_night(data / name) for name in BACKLIT)
    sets["spoiled"] = stacked(_night(data / name) for name in ONCE_SPOILED)
    days = (x / 255 for x in list(photos(data / "imagenet"))[::2])
    sets["day"] = stacked(
        plain(x) for x in days if ll.ops.luma(x).mean() >= benchmark.DAYLIGHT_LUMA
    )

    dark = list(benchmark.dark_photos(data))
    for name, mishap in {
        "dark": lambda x: x,
        "lamp": lambda x: x.masked_fill(benchmark.lamp(x, 0.005), 255),
        "large lamp": lambda x: x.masked_fill(benchmark.lamp(x, 0.02), 255),
        "lettering": lambda x: x.masked_fill(benchmark.lettering(x, 0.005), 255),
        "video": benchmark.video_range,
    }.items():
        sets[name] = stacked(plain(mishap(x) / 255) for x in dark)
    sets["real lamps"] = stacked(with_lamp(x / 255, n) for x in dark[::6] for n in LAMP_SHARES)
    covered = benchmark.lamp(dark[0], 0.03) | benchmark.lettering(dark[0], 0.005)
    sets["dark"]["uncovered"] = ~picked(covered).expand(len(dark), 1, -1, -1)

    room = ll.io.read_image(data / "lol-train/high/42.png")[:, ::2, ::2] / 255
    floors = ((0, 0, 0), (3, 0, 3), (0, 2, 0), (0, 0, 3))
    sets["tinted"] = stacked(plain(hard_scenes.over_a_floor(room, floor)) for floor in floors)
    return sets


def stacked(samples: Iterable[Samples]) -> Samples:
    samples = list(samples)
    return {name: torch.stack([x[name] for x in samples]) for name in samples[0]}


def picked(image: Tensor, side: int = SIDE) -> Tensor:
    rows, columns = (((torch.arange(side) + 0.5) * n / side).long() for n in image.shape[-2:])
    return image[..., rows[:, None], columns]


def plain(image: Tensor, side: int = SIDE) -> Samples:
    read, clean = _read(image)
    return read | {"fine": picked(clean, side), "given": picked(image.expand(3, -1, -1), side)}


def with_lamp(image: Tensor, share: float) -> Samples:
    rest = ~picked(benchmark.lamp(image, 0.2))[None]
    return plain(image.masked_fill(benchmark.lamp(image, share), 1)) | {"uncovered": rest}


def enhanced(samples: Samples, *names: str) -> list[Tensor]:
    """What the default settings make of those sampled pixels, in levels."""
    settings = {"black": None, "brightness": 0.5, "shadows": 1.0, "max_gain": 256 * _ONE}
    grid, noise = cells_of(samples), (samples["quiet"], samples["even"])
    found = estimates.from_cells(grid, depths.depths(grid), *noise, **settings)
    regions = relighting.regions(samples["thumbnail"], found.gain, found.black, _ONE)
    around = F.interpolate(regions, samples["fine"].shape[-2:], mode="bilinear")
    return [255 * relit(samples[x], around, found.gain, found.black, found.floor) for x in names]


def relit(x: Tensor, around: Tensor, gain: Tensor, black: Tensor, floor: Tensor) -> Tensor:
    light = {"gain": gain, "black": black, "floor": floor, "highlights": _ONE, "saturation": 1.0}
    return relighting.relit(x, x, around, **light).clamp(0, 1)


def cells_of(samples: Samples) -> cells.Cells:
    return cells.Cells(*(samples[name] for name in cells.Cells._fields))


def _read(image: Tensor) -> tuple[Samples, Tensor]:
    """What the estimates read, and the image as it is smoothed at a usual gain."""
    batch = image[None, :3].expand(1, 3, -1, -1)
    grid = cells.measured(batch)
    quiet, even = quiet_noise(batch, depths.depths(grid).video)
    read = grid._asdict() | {"quiet": quiet, "even": even}
    read["thumbnail"] = relighting.thumbnail(batch)
    found = ll.AutoEnhance().estimate(batch, cast_red=1.0, cast_blue=1.0)
    flaws = found["noise"] * _ONE, found["blocking"] * _ONE
    clean = smoothing.smoothed(batch, *flaws, 8 * _ONE, 1.0)[0].clamp(0, 1)
    return {name: x[0].clone() for name, x in read.items()}, clean


def _blurred(image: Tensor, sigma: float) -> Tensor:
    planes = (cv2.GaussianBlur(plane.contiguous().numpy(), (0, 0), sigma) for plane in image)
    return torch.stack([torch.from_numpy(plane) for plane in planes])


def _pair(low: Path, high: Path) -> Samples:
    """SSIM's local moments. The result's follow from those of "fine" and one deviation above it."""
    (read, x), y = _read(ll.io.read_image(low) / 255), ll.io.read_image(high) / 255
    mean_x, mean_y, xx, xy, yy = (_blurred(z, 1.5) for z in (x, y, x * x, x * y, y * y))
    deviation = (xx - mean_x**2).clamp(min=1e-8).sqrt()
    planes = {
        "fine": mean_x,
        "above": (mean_x + deviation).clamp(0, 1),
        "reference": mean_y,
        "covariance": (xy - mean_x * mean_y) / deviation,
        "variance": (yy - mean_y**2).relu(),
    }
    return read | {name: picked(z, PAIR_SIDE) for name, z in planes.items()}


def _night(path: Path) -> Samples:
    """The blurs of `benchmark.faults`, and how busy the photo is around each pixel."""
    image = ll.io.read_image(path)[:3] / 255
    (read, clean), lightness = _read(image), 255 * image.amax(0, True)
    fine, coarse = _blurred(clean, 1), _blurred(clean, 8)
    planes = {
        "fine": fine,
        "coarse": coarse,
        "lightness": _blurred(lightness, 2),
        "broad lightness": _blurred(lightness, 8),
        "busy": 255 * _blurred((fine - coarse).square().mean(0, True), 12).sqrt(),
    }
    return read | {name: picked(z) for name, z in planes.items()}
