"""AutoEnhance's figures: `LOWLIGHT_DATA=photos python -m benchmarks.auto_enhance [TABLE ...]`.

Results are rounded to 8 bits, and none is matched in brightness to its reference.
"""

import argparse
import math
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise, product
from pathlib import Path
from statistics import mean, median

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import data_folder, look, photos, print_table
from benchmarks.hard_scenes import jpeg, wall_and_sky
from benchmarks.night import exdark

Rows = Iterator[list[str]]
enhance = ll.functional.auto_enhance

# These show scenes of `lol-eval`.
LEFT_OUT = ("2", "21", "56", "113")
DAYLIGHT_LUMA = 0.4
SHADOW_LEVEL = 0.2 * 255
FOGGY, MOTTLED = 45, 6  # in levels
# Left, right, top and bottom, as shares of the photo.
PADDINGS = ((0, 0, 0.25, 0.25), (0.2, 0.2, 0, 0), (0, 0.3, 0, 0.5), (0.03, 0.03, 0.03, 0.03))


def paired(data: Path) -> Rows:
    """Against the references of three cameras."""
    means = []
    for name in ("lol-eval", "lsrw-eval", "sice-eval"):
        results = [enhance(photo) for photo in photos(data / name / "low")]
        references = list(photos(data / name / "high"))
        psnr, ssim = (
            mean(map(float, map(measure, results, references)))
            for measure in (ll.metrics.psnr, ll.metrics.ssim)
        )
        contrast, chroma = look(results) / look(references)
        means.append(psnr)
        yield [f"`{name}`", f"{psnr:.2f}", f"{ssim:.3f}", f"{contrast:.2f}", f"{chroma:.2f}"]
    print(f"\nMean PSNR: {mean(means):.2f}")


def steady(data: Path) -> Rows:
    """What ordinary mishaps do to the results of LOL's dark training photos."""
    dark = list(dark_photos(data))
    cases = [(photo, enhance(photo)) for photo in dark]

    def row(label: str, values: Iterable[float], form: str) -> list[str]:
        values = list(values)
        return [label, format(median(values), form), format(max(values), form)]

    for label, cover in (("a lamp", lamp), ("white lettering", lettering)):
        moves = (abs(covered_ratio(*case, cover(case[0], 0.005), 255) - 1) for case in cases)
        yield row(f"{label} on 0.5% of it: the rest moves by", moves, ".1%")
    for level in (0, 114, 128, 255):
        moves = (abs(padded_ratio(*case, pad, level) - 1) for case, pad in product(cases, PADDINGS))
        yield row(f"padding at level {level}: the picture moves by", moves, ".1%")
    levels = (distance(enhance(video_range(photo)), result) for photo, result in cases)
    yield row("black at level 16: levels off", levels, ".1f")
    steps = (block_steps(enhance(jpeg(photo, 80))) for photo in dark)
    yield row("JPEG at quality 80: steps at block edges over the others", steps, ".2f")
    frames = (sensor_noise(seed) for seed in range(8))
    yield row("only noise, at level 2: becomes", (level_of(enhance(x)) for x in frames), ".1f")


def sweeps(data: Path) -> Rows:
    """The largest change of the picture's mean from one step of a sweep to the next."""
    cases = [(photo, enhance(photo)) for photo in list(dark_photos(data))[::6]]
    sizes = [0.001 * 1.5**step for step in range(14)]
    levels = [0, 4, 8, *range(16, 255, 24), 255]
    bars = (0, 0, 0.25, 0.25)
    table: dict[str, tuple[list, Callable[..., float]]] = {
        "a white lamp grows from 0.1% to 19%, by half each step": (
            sizes,
            lambda photo, result, size: covered_ratio(photo, result, lamp(photo, size), 255),
        ),
        "a lamp on 2% goes from black to white": (
            levels,
            lambda photo, result, level: covered_ratio(photo, result, lamp(photo, 0.02), level),
        ),
        "bars at level 114 grow from 1 row to 78% of the height": (
            [4 * size for size in sizes],
            lambda photo, result, size: padded_ratio(photo, result, (0, 0, size, size), 114),
        ),
        "bars go from black to white": (
            levels,
            lambda photo, result, level: padded_ratio(photo, result, bars, level),
        ),
        "black rises from level 0 to 24, by 2 each step": (
            list(range(0, 25, 2)),
            lambda photo, result, up: level_of(enhance(video_range(photo, up))) / level_of(result),
        ),
    }
    for label, (steps, ratio) in table.items():
        curves = [[ratio(*case, step) for step in steps] for case in cases]
        jump = max(abs(b / a - 1) for curve in curves for a, b in pairwise(curve))
        yield [label, f"{jump:.1%}", f"{max(abs(x - 1) for curve in curves for x in curve):.1%}"]


def daylight(data: Path) -> Rows:
    """How far well-exposed photos end from what they were."""
    psnr = [
        ll.metrics.psnr(enhance(photo), photo).item()
        for photo in photos(data / "imagenet")
        if ll.ops.luma(photo / 255).mean() >= DAYLIGHT_LUMA
    ]
    shares = [f"{mean(value >= bar for value in psnr):.0%}" for bar in (math.inf, 40, 30)]
    yield [str(len(psnr)), f"{median(psnr):.1f}", *shares]


def unpaired(data: Path) -> Rows:
    """Means over night and backlit photos, all on the channel maximum but the level."""
    sets = {name: photos(data / name) for name in ("dicm", "lime", "mef")}
    paths = list(exdark.boxes_by_photo(data / "exdark", "report"))[::8]
    sets["exdark"] = (ll.io.read_image(path)[:3] for path in paths)
    for name, inputs in sets.items():
        levels, order, gain, clipped = [], [], [], []
        for photo in inputs:
            result = enhance(photo)
            before, after = photo.amax(-3).float(), result.amax(-3).float()
            levels.append((level_of(photo), level_of(result)))
            order.append(ll.metrics.lightness_order_error(result, photo).item())
            clipped.append(((after == 255) & (before < 255)).float().mean().item())
            shadow = before < SHADOW_LEVEL
            if before[shadow].any():
                gain.append((after[shadow].mean() / before[shadow].mean()).item())
        change = " to ".join(f"{median(column):.0f}" for column in zip(*levels, strict=True))
        figures = f"{median(gain):.1f}x", f"{mean(order):.0f}", f"{mean(clipped):.3%}"
        yield [f"`{name}`", change, *figures]


def night(data: Path) -> Rows:
    """What spoils the night photos of ExDark that were not fitted on."""
    inputs = (
        ll.io.read_image(path)[:3] for path in exdark.boxes_by_photo(data / "exdark", "report")
    )
    fogs, mottles, lifts = zip(*(faults(photo, enhance(photo)) for photo in inputs), strict=True)
    foggy, mottled = mean(x > FOGGY for x in fogs), mean(x > MOTTLED for x in mottles)
    lift = median(x for x in lifts if not math.isnan(x))
    yield [str(len(fogs)), f"{foggy:.1%}", f"{mottled:.1%}", f"{lift:.2f}x"]


def cameras(data: Path) -> Rows:
    """What `ops.denoise` gains with its own estimate, in dB."""
    noisy, clean = ([x / 255 for x in photos(data / "noise" / side)] for side in ("noisy", "clean"))
    names = sorted(path.name for path in (data / "noise/noisy").iterdir())
    generator = torch.Generator().manual_seed(0)
    white = [x + 10 / 255 * torch.randn(x.shape, generator=generator) for x in clean]
    for label, inputs, prefix in (
        ("`cc`", noisy, "cc"),
        ("`polyu`", noisy, "polyu"),
        ("white noise of 10 levels", white, ""),
    ):
        gains = [
            10 * (F.mse_loss(x, truth) / F.mse_loss(ll.ops.denoise(x), truth)).log10().item()
            for name, x, truth in zip(names, inputs, clean, strict=True)
            if name.startswith(prefix)
        ]
        yield [label, str(len(gains)), f"{mean(gains):+.1f}", f"{min(gains):+.1f}"]


def casts(data: Path) -> Rows:
    """Degrees between a light that is put on daylight photos and its estimate."""
    generator, errors = torch.Generator().manual_seed(0), []
    for photo in list(photos(data / "imagenet"))[1::5]:
        warmth, tint = torch.randn(2, generator=generator)
        light = torch.stack([0.3 * warmth, 0.08 * tint, -0.4 * warmth]).exp()
        tinted = photo / 255 * (0.3 * light / light.max())[:, None, None]
        found = ll.AutoEnhance().estimate(tinted)
        own = torch.tensor([found["cast_red"], 1, found["cast_blue"]])
        guesses = torch.stack([torch.ones(3), tinted.mean((1, 2)), own])
        errors.append(F.cosine_similarity(guesses, light[None]).clamp(max=1).acos().rad2deg())
    for label, own in zip(
        ("none", "grey world", "`AutoEnhance`"), torch.stack(errors).T, strict=True
    ):
        yield [label, f"{own.mean():.1f}", f"{own.quantile(0.9):.1f}", f"{own.max():.1f}"]


def halos(_: Path) -> Rows:
    """A flat wall beside a flat sky should stay flat."""
    for wall, sky in ((20, 204), (10, 100), (5, 40), (40, 120)):
        sides = (255 * enhance(wall_and_sky(wall, sky))[0, 48]).chunk(2)
        after = " and ".join(f"{side.median():.0f}" for side in sides)
        yield [f"{wall} and {sky}", after, f"{max(x.max() - x.min() for x in sides):.1f}"]


def faults(photo: Tensor, result: Tensor) -> tuple[float, float, float]:
    """The result's darkest level, its mottle where the photo is black, and its lift of shadows.

    The mottle is 0 if there is little black, and the lift is NaN if there is little shadow.
    """
    before, after = (x.expand(3, -1, -1).permute(1, 2, 0).float().numpy() for x in (photo, result))

    def blurred(x: np.ndarray, sigma: float) -> np.ndarray:
        return cv2.GaussianBlur(x, (0, 0), sigma)

    dim, lifted = blurred(before.max(2), 2), blurred(after.max(2), 2)
    black, shadow = blurred(before.max(2), 8) < 6, (dim >= 10) & (dim <= 50)
    mottle = (blurred(after, 1) - blurred(after, 8))[black].std() if black.mean() > 0.05 else 0
    lift = np.median(lifted[shadow] / dim[shadow]) if shadow.mean() > 0.02 else math.nan
    return float(np.percentile(lifted, 1)), float(mottle), float(lift)


def dark_photos(data: Path) -> Iterator[Tensor]:
    paths = sorted((data / "lol-train/low").iterdir())
    return (ll.io.read_image(path) for path in paths if path.stem not in LEFT_OUT)


def level_of(image: Tensor) -> float:
    return image.float().mean().item()


def distance(first: Tensor, second: Tensor) -> float:
    return level_of((first.float() - second.float()).abs())


def lamp(photo: Tensor, share: float) -> Tensor:
    """The mask of a square on that share of the photo."""
    mask = torch.zeros(photo.shape[-2:], dtype=torch.bool)
    side = round(math.sqrt(share * mask.numel()))
    mask[30 : 30 + side, 50 : 50 + side] = True
    return mask


def lettering(photo: Tensor, share: float) -> Tensor:
    """The mask of a line of thin strokes, like a time stamp, on that share of the photo."""
    mask = torch.zeros(photo.shape[-2:], dtype=torch.bool)
    mask[10:26, 10 : 10 + 5 * round(share * mask.numel() / 16) : 5] = True
    return mask


def covered_ratio(photo: Tensor, result: Tensor, mask: Tensor, level: int) -> float:
    """The mean of what the mask leaves, with the mask painted in over without."""
    return level_of(enhance(photo.masked_fill(mask, level))[:, ~mask]) / level_of(result[:, ~mask])


def padded_ratio(photo: Tensor, result: Tensor, shares: tuple[float, ...], level: int) -> float:
    """The mean of the picture, with padding over without."""
    height, width = photo.shape[-2:]
    sides = (width, width, height, height)
    pad = [math.ceil(share * side) for share, side in zip(shares, sides, strict=True)]
    padded = enhance(F.pad(photo, pad, value=level))
    return level_of(F.pad(padded, [-pixels for pixels in pad])) / level_of(result)


def video_range(photo: Tensor, black: int = 16) -> Tensor:
    """With black at that level, and white at 235."""
    return (black + photo * ((235 - black) / 255)).round().byte()


def block_steps(image: Tensor) -> float:
    """The mean step in luma across the edges of 8x8 blocks, over the mean step elsewhere."""
    steps = ll.ops.luma(image / 255).diff(dim=-1).abs().mean((0, 1))
    edge = torch.arange(len(steps)) % 8 == 7
    return (steps[edge].mean() / steps[~edge].mean()).item()


def sensor_noise(seed: int) -> Tensor:
    grain = torch.randn(3, 120, 160, generator=torch.Generator().manual_seed(seed))
    return (2 + 1.2 * grain).round().clamp(0, 255).byte()


TABLES: dict[Callable[[Path], Rows], list[str]] = {
    paired: ["set", "PSNR", "SSIM", "local contrast", "chroma"],
    night: ["photos", "foggy", "mottled", "median lift of the shadows"],
    cameras: ["noise", "crops", "mean", "worst"],
    casts: ["estimate", "mean", "90th percentile", "worst"],
    steady: ["what happens to the photo", "median", "worst"],
    sweeps: ["sweep", "largest step", "furthest from the plain result"],
    daylight: ["photos", "median PSNR", "unchanged", "over 40 dB", "over 30 dB"],
    unpaired: ["set", "median level", "median shadow gain", "order error", "newly clipped"],
    halos: ["levels", "become", "most variation within a side"],
}


def main() -> None:
    tables = {table.__name__: table for table in TABLES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(tables)}")
    names = parser.parse_args().tables or list(tables)
    if unknown := set(names) - set(tables):
        parser.error(f"no table is named {', '.join(sorted(unknown))}")
    for table in map(tables.get, names):
        print_table(table.__doc__, TABLES[table], table(data_folder()))


if __name__ == "__main__":
    main()
