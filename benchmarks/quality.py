"""The quality tables: `LOWLIGHT_DATA=photos python -m benchmarks.quality`.

Results are rounded to 8 bits, and none is matched in brightness to its reference. This needs the
`benchmark` extra.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean

import cv2
import numpy as np
import piq
import torch
from brisque import BRISQUE
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import data_folder, photos, print_table
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS

Enhancer = Callable[[Tensor], Tensor]
UNPAIRED_SETS = ("lime", "dicm", "mef")
ENHANCERS: dict[str, Enhancer] = {
    "none": lambda image: image,
    "x^0.4": lambda image: ((image / 255) ** 0.4 * 255).round().byte(),
    "2 sqrt(x)": lambda image: ((2 * (image / 255).sqrt()).clamp(max=1) * 255).round().byte(),
    **{f"`{name}`": getattr(ll.functional, name) for name in SINGLE_IMAGE_METHODS},
}


def from_piq(name: str) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda image, reference: getattr(piq, name)(image[None] / 255, reference[None] / 255)


class Brisque(BRISQUE):
    def scale_features(self, features: list) -> object:
        # Some arrive as arrays of one, which NumPy 2.4 no longer converts to floats.
        return super().scale_features([np.asarray(feature).item() for feature in features])


def brisque(image: Tensor, _: Tensor) -> Tensor:
    return torch.tensor(Brisque().score(image.permute(1, 2, 0).numpy()))


PAIRED = {
    "PSNR": (ll.metrics.psnr, ".2f"),
    "SSIM": (ll.metrics.ssim, ".3f"),
    "VIF": (from_piq("vif_p"), ".3f"),
    "GMSD": (from_piq("gmsd"), ".3f"),
}
UNPAIRED = {
    "LOE": (ll.metrics.lightness_order_error, ".0f"),
    # As Ying et al. have it: the input is the degraded version of the result.
    "VIF": (lambda image, original: from_piq("vif_p")(original, image), ".2f"),
    "GMSD": (from_piq("gmsd"), ".3f"),
    "BRISQUE": (brisque, ".1f"),
    "entropy": (lambda image, original: ll.metrics.entropy(image), ".2f"),
}


def means(measures: dict, pairs: list[tuple[Tensor, Tensor]]) -> list[str]:
    return [format(mean(f(*pair).item() for pair in pairs), form) for f, form in measures.values()]


def rows(inputs: Path, references: Path, measures: dict, only: list[str]) -> Iterator[list[str]]:
    dark, truths = list(photos(inputs)), list(photos(references))
    for name, enhance in ENHANCERS.items():
        if not only or name.strip("`") in only:
            yield [name, *means(measures, list(zip(map(enhance, dark), truths, strict=True)))]


def other_cameras(data: Path, only: list[str]) -> Iterator[list[str]]:
    measures = {name: PAIRED[name] for name in ("PSNR", "SSIM")}
    folders = (data / "lsrw-eval", data / "sice-eval")
    tables = (rows(folder / "low", folder / "high", measures, only) for folder in folders)
    for first, (_, *second) in zip(*tables, strict=True):
        yield [*first, *second]


def opencv_mertens(bracket: Tensor) -> Tensor:
    merged = cv2.createMergeMertens(1, 1, 1).process(list(bracket.movedim(1, -1).numpy()))
    return torch.from_numpy(merged).movedim(-1, 0).clamp(0, 1)


def fusions(data: Path) -> Iterator[list[str]]:
    """`two_exposure_fusion` gets a stack's darkest and brightest, and is scored against it all."""
    stacks = [torch.stack(list(photos(folder))) for folder in sorted((data / "stacks").iterdir())]
    pairs = [torch.stack(list(photos(folder))[:2]) for folder in sorted((data / "pairs").iterdir())]

    def of_two(bracket: Tensor) -> Tensor:
        order = bracket.float().mean((1, 2, 3)).argsort()
        return ll.functional.two_exposure_fusion(bracket[order[0]], bracket[order[-1]])

    names = [name for name, entry in METHODS.items() if entry.takes == "bracket"]
    fusers = {
        "OpenCV's Mertens": lambda bracket: (opencv_mertens(bracket) * 255).round().byte(),
        **{f"`{name}`": getattr(ll.functional, name) for name in names},
        "`two_exposure_fusion`": of_two,
    }
    for name, fuse in fusers.items():
        scores = [[ll.metrics.mef_ssim(fuse(x), x).item() for x in xs] for xs in (pairs, stacks)]
        yield [name, *(f"{summary(values):.3f}" for values in scores for summary in (mean, min))]


def agreement(data: Path) -> Iterator[list[str]]:
    def row(label: str, pairs: list[tuple[Tensor, Tensor]]) -> list[str]:
        values = [ll.metrics.psnr(*pair).item() for pair in pairs]
        return [label, str(len(values)), f"{min(values):.1f}", f"{mean(values):.1f}"]

    ours = map(ll.functional.bimef, photos(data / "bimef-authors/input"))
    theirs = photos(data / "bimef-authors/output")
    yield row("`bimef`, its authors' results", list(zip(ours, theirs, strict=True)))

    ours = ll.functional.lime(ll.io.read_image(data / "lime/8.bmp"), gamma=0.7)
    theirs = ll.io.read_image(data / "lime-author/8.png")
    yield row("`lime` with gamma 0.7, its author's result", [(ours, theirs)])

    triples = [list(photos(folder)) for folder in sorted((data / "pairs").iterdir())]
    fuse = ll.TwoExposureFusion(gamma=1)
    pairs = [(fuse(over, under), yang) for over, under, yang in triples]
    yield row("`two_exposure_fusion` with gamma 1, Yang et al.'s results", pairs)

    pairs = []
    for folder in sorted((data / "stacks").iterdir()):
        bracket = torch.stack(list(photos(folder)))
        pairs.append((ll.functional.mertens_fusion(bracket / 255), opencv_mertens(bracket)))
    yield row("`mertens_fusion`, OpenCV", pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--methods", nargs="+", choices=[x.strip("`") for x in ENHANCERS], default=[]
    )
    data, only = data_folder(), parser.parse_args().methods
    lol = rows(data / "lol-eval/low", data / "lol-eval/high", PAIRED, only)
    print_table("LOL's test pairs, against the long exposure", ["method", *PAIRED], lol)
    header = ["method", *(f"{name}, {x}" for name in ("LSRW", "SICE") for x in ("PSNR", "SSIM"))]
    print_table("Other cameras' test pairs", header, other_cameras(data, only))
    for name in UNPAIRED_SETS:
        table = rows(data / name, data / name, UNPAIRED, only)
        print_table(f"{name.upper()}, against the input", ["method", *UNPAIRED], table)
    header = ["fusion", "pairs, mean", "pairs, least", "stacks, mean", "stacks, least"]
    print_table("Brackets, by MEF-SSIM", header, fusions(data))
    print_table("Agreement, in dB", ["ours, against", "photos", "least", "mean"], agreement(data))


if __name__ == "__main__":
    main()
