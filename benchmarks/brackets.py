"""How well `Align` and `Deghost` undo a shake and a moving subject, beside OpenCV, and how fast.

    LOWLIGHT_DATA=FOLDER python -m benchmarks.brackets [TABLE ...] [--pictures FOLDER]

For `quality`, each tripod bracket in `stacks` is spoiled with OpenCV's warp, mended, fused by
Mertens, and scored against the fusion of the clean bracket. `ends` and `scenes` run `lowlight fuse`
on real photos, and `halos` on made rooms. `--pictures` fuses the real brackets in `moving`.
"""

import argparse
import contextlib
import io
import statistics
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import data_folder, look, photos, print_table
from benchmarks.speed.measure import in_turns
from lowlight_torch import cli

Mender = Callable[[Tensor], Tensor]
Box = Sequence[int]  # top, bottom, left, right

SEEDS = range(8)
_STOPS = [(-4, -1, 2), (-3, 1), (-4, -2, 0, 2)]
_COMPARED = [[], ["--method", "edge_aware_fusion"], ["--method", "mertens_fusion"]]
_LABELS = ["default", "`edge_aware_fusion`", "`mertens_fusion`"]
INNER = (..., slice(28, -28), slice(28, -28))
FUSE, ALIGN, DEGHOST = ll.MertensFusion(), ll.Align(), ll.Deghost()
BOTH = torch.nn.Sequential(ALIGN, DEGHOST)


def read_bracket(folder: Path) -> Tensor:
    """Floats, darkest first, so that the reference is number N // 2."""
    bracket = torch.stack(list(photos(folder))) / 255
    return bracket[bracket.mean((1, 2, 3)).argsort()]


def warped(bracket: Tensor, matrices: np.ndarray, flags: int = cv2.INTER_CUBIC) -> Tensor:
    """Each exposure moved by OpenCV, and rounded to 8 bits."""
    size = bracket.shape[:-3:-1]
    moved = [
        cv2.warpPerspective(image, matrix, size, flags=flags, borderMode=cv2.BORDER_REFLECT)
        for image, matrix in zip(bracket.movedim(1, -1).numpy(), matrices, strict=True)
    ]
    return (torch.tensor(np.stack(moved)).movedim(-1, 1).clamp(0, 1) * 255).round() / 255


def shakes(bracket: Tensor, seed: int, size: float = 1) -> np.ndarray:
    """For all but the middle exposure, `size` times up to 12 pixels, 1.5 degrees and 1% of zoom."""
    count, _, height, width = bracket.shape
    matrices = np.stack([np.eye(3)] * count)
    draws = np.random.default_rng(seed).uniform(-size, size, (count, 4)) * (12, 12, 1.5, 0.01)
    for index, (across, down, degrees, zoom) in enumerate(draws):
        if index != count // 2:
            matrices[index, :2] = cv2.getRotationMatrix2D(
                (width / 2, height / 2), degrees, 1 + zoom
            )
            matrices[index, :2, 2] += across, down
    return matrices


def with_subject(bracket: Tensor, seed: int) -> tuple[Tensor, Tensor, tuple]:
    """With an 80x50 piece of the scene that moves 30 pixels a frame; with it at rest; its path."""
    count, _, height, width = bracket.shape
    length = 50 + 30 * (count - 1)
    top, left, from_top, from_left = np.random.default_rng(seed).integers(
        (height - 80, width - length, height - 80, width - 50)
    )
    subject = bracket[..., from_top : from_top + 80, from_left : from_left + 50].flip(-1)
    moving, resting = bracket.clone(), bracket.clone()
    path = (..., slice(top, top + 80), slice(left, left + length))
    for index in range(count):
        moving[path][index, ..., 30 * index : 30 * index + 50] = subject[index]
    resting[path][..., 30 * (count // 2) : 30 * (count // 2) + 50] = subject
    return moving, resting, path


def opencv_mtb(bracket: Tensor) -> Tensor:
    greys, matrices = _greys(bracket), np.stack([np.eye(3)] * len(bracket))
    for grey, matrix in zip(greys, matrices, strict=True):
        matrix[:2, 2] = cv2.createAlignMTB().calculateShift(greys[len(greys) // 2], grey)
    return warped(bracket, matrices, cv2.INTER_NEAREST)


def opencv_ecc(bracket: Tensor) -> Tensor:
    """A homography on equalised greys, over four levels: without those it often diverges."""
    greys, matrices = [cv2.equalizeHist(grey) for grey in _greys(bracket)], []
    middle, stop = len(greys) // 2, (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-4)
    for index, grey in enumerate(greys):
        pyramid, matrix = [(greys[middle], grey)], np.eye(3, dtype=np.float32)
        for _ in range(3):
            pyramid.append(tuple(map(cv2.pyrDown, pyramid[-1])))
        for pair in reversed(pyramid) if index != middle else ():
            matrix = matrix * np.float32([[1, 1, 2], [1, 1, 2], [0.5, 0.5, 1]])
            with contextlib.suppress(cv2.error):  # It raises if it diverges.
                matrix = cv2.findTransformECC(*pair, matrix.copy(), cv2.MOTION_HOMOGRAPHY, stop)[1]
        matrices.append(matrix)
    return warped(bracket, np.stack(matrices), cv2.INTER_LANCZOS4 | cv2.WARP_INVERSE_MAP)


def _greys(bracket: Tensor) -> np.ndarray:
    return (ll.ops.luma(bracket)[:, 0] * 255).round().byte().numpy()


def _psnr(bracket: Tensor, clean: Tensor, region: tuple = (...,)) -> float:
    return ll.metrics.psnr(FUSE(bracket)[region], FUSE(clean)[region]).item()


def _summary(scores: list[float]) -> str:
    return f"{statistics.mean(scores):.1f} ({min(scores):.1f})"


def _shake_rows(stacks: dict[str, Tensor]) -> Iterator[list[str]]:
    def row(label: str, mend: Mender, clean: Mender = lambda bracket: bracket) -> list[str]:
        shaken = (
            ([mend(warped(x, shakes(x, seed))) for seed in SEEDS], clean(x))
            for x in stacks.values()
        )
        return [label, *(_summary([_psnr(x, to, INNER) for x in tries]) for tries, to in shaken)]

    yield row("nothing", lambda bracket: bracket)
    yield row("OpenCV's `AlignMTB`", opencv_mtb)
    yield row("OpenCV's `findTransformECC`", opencv_ecc)
    yield row("`Align`", ALIGN)
    yield row("`Align` and `Deghost`", BOTH)
    yield row("`Align`, against the clean bracket registered by ECC", ALIGN, opencv_ecc)


def _subject_rows(stacks: dict[str, Tensor]) -> Iterator[list[str]]:
    cases = [[with_subject(bracket, seed) for seed in SEEDS] for bracket in stacks.values()]
    for label, mend in (("nothing", torch.clone), ("`Align` and `Deghost`", BOTH)):
        scores = ([_psnr(mend(moving), *clean) for moving, *clean in own] for own in cases)
        yield [label, *map(_summary, scores)]


def quality() -> None:
    folders = sorted((data_folder() / "stacks").iterdir())
    stacks = {folder.name: read_bracket(folder) for folder in folders}
    header = ["mended by", *stacks]
    print_table("Shaken: mean (worst) dB", header, _shake_rows(stacks))
    print_table("A moving subject: mean (worst) dB", header, _subject_rows(stacks))
    still = (f"{_psnr(BOTH(bracket), bracket):.1f}" for bracket in stacks.values())
    print_table("Still: dB", header, [["`Align` and `Deghost`", *still]])


def fused_by_command(exposures: Iterable[Path], *options: str) -> Tensor | None:
    """The result of `lowlight fuse`, or None if it refuses."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        output = f"{folder}/fused.png"
        status = cli.main(["fuse", *map(str, exposures), "-o", output, *options])
        return None if status else ll.io.read_image(output)


def lost_ends(picture: Tensor) -> tuple[float, float]:
    """The shares of an 8-bit picture that are black and that are white."""
    black, white = picture.amax(0) <= 8, picture.amin(0) >= 250
    return black.float().mean().item(), white.float().mean().item()


def window_in_wall(wall: float, stops: Sequence[float], size: Sequence[int], box: Box) -> Tensor:
    """Noisy 8-bit exposures of an even wall, round a view of 1 to 6 times white."""
    generator, (top, bottom, left, right) = torch.Generator().manual_seed(0), box
    light = torch.tensor([1, 0.9, 0.75])[:, None, None].repeat(1, *size) * wall
    view = ll.ops.resize(torch.rand(1, 24, 22, generator=generator), (bottom - top, right - left))
    light[:, top:bottom, left:right] = 1 + 5 * view
    shots = torch.stack([255 * (light * 2.0**stop).clamp(0, 1) ** (1 / 2.2) for stop in stops])
    return (shots + torch.randn(shots.shape, generator=generator)).round().clamp(0, 255).byte()


def halo(picture: Tensor, box: Box) -> float:
    """By how many levels the wall is darker beside the window than at the picture's left edge."""
    top, bottom, left, _ = box
    rows = picture[:, top:bottom].float()
    return (rows[..., :20].mean() - rows[..., left - 10 : left - 4].mean()).item()


def halos() -> None:
    random, rooms = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        for index, size in enumerate([(512, 768), (600, 600), (400, 1000), (768, 1024)] * 6):
            height, width = random.integers(60, (size[0] * 0.7, size[1] * 0.5))
            top, left = random.integers((0, size[1] * 0.2), (size[0] - height, size[1] - width))
            box, stops = (top, top + height, left, left + width), _STOPS[index // 4 % len(_STOPS)]
            shots = window_in_wall(random.choice([0.02, 0.05, 0.1, 0.2]), stops, size, box)
            rooms.append(([Path(folder, f"{index}-{stop}.png") for stop in stops], box))
            for path, shot in zip(rooms[-1][0], shots, strict=True):
                ll.io.write_image(path, shot)
        found = ([abs(halo(fused_by_command(x, *y), box)) for x, box in rooms] for y in _COMPARED)
        row = ["halo", *(f"{statistics.mean(x):.0f} ({max(x):.0f})" for x in found)]
    print_table("Beside a window: mean (worst) levels", ["", *_LABELS], [row])


def ends() -> None:
    def row(folder: Path) -> list[str]:
        default, *others = (fused_by_command(sorted(folder.iterdir()), *x) for x in _COMPARED)
        losses = ("{:.1%}, {:.1%}".format(*lost_ends(x)) for x in (default, *others))
        contrast, chroma = look([default]) / look(others[-1:])
        return [folder.name, *losses, f"{contrast:.2f}", f"{chroma:.2f}"]

    folders = [x for name in ("moving", "stacks") for x in sorted((data_folder() / name).iterdir())]
    header = ["bracket", *_LABELS, "contrast", "chroma"]
    print_table("Black, white; and the default's look over Mertens's", header, map(row, folders))


def scenes() -> None:
    def row(name: str) -> list[str]:
        dark, bright = (sorted((data_folder() / name / x).iterdir()) for x in ("low", "high"))
        # Neighbours by name may be one scene, as LOL's 22 and 23 are.
        others = bright[2:] + bright[:2]
        refused = (
            sum(fused_by_command(pair) is None for pair in zip(dark, x, strict=True))
            for x in (bright, others)
        )
        return [name, *(f"{count} of {len(dark)}" for count in refused)]

    header = ["pairs from", "one scene", "two scenes"]
    print_table("Refused", header, map(row, ("lol-eval", "lsrw-eval")))


def speed() -> None:
    bracket = read_bracket(data_folder() / "moving/pingpong")
    works = {
        "`MertensFusion`": FUSE,
        "`Align`": ALIGN,
        "`Deghost`": DEGHOST,
        "`Align` and `Deghost`": BOTH,
        "OpenCV's `AlignMTB`": opencv_mtb,
        "OpenCV's `findTransformECC`": opencv_ecc,
    }
    times = in_turns([partial(work, bracket) for work in works.values()], bracket.device, rounds=5)
    rows = (
        (name, f"{time * 1000:.0f}", f"{time / times[0]:.1f}")
        for name, time in zip(works, times, strict=True)
    )
    title = f"Three exposures at 1080p, {torch.get_num_threads()} threads"
    print_table(title, ["step", "ms", "times the fusion's"], rows)


def pictures(output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    for folder in sorted((data_folder() / "moving").iterdir()):
        bracket = read_bracket(folder)
        for label, mend in (("plain", torch.clone), ("aligned", ALIGN), ("deghosted", BOTH)):
            fused = (FUSE(mend(bracket)) * 255).round().byte()
            ll.io.write_image(output / f"{folder.name}-{label}.png", fused, overwrite=True)


def main() -> None:
    tables = {"quality": quality, "ends": ends, "halos": halos, "scenes": scenes, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    parser.add_argument("--pictures", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if not set(arguments.tables) <= set(tables):
        parser.error(f"the tables are {', '.join(tables)}")
    if arguments.pictures:
        pictures(arguments.pictures)
    for name in arguments.tables or (() if arguments.pictures else tables):
        tables[name]()


if __name__ == "__main__":
    main()
