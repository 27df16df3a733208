"""Top-1 accuracy of a frozen ResNet-18 on darkened photos, behind each front end.

LOWLIGHT_DATA=FOLDER python -m benchmarks.recognition [--validate] [--keep FOLDER]
"""

import argparse
import sys
from pathlib import Path
from typing import TypedDict

import torch
from torch import Tensor

from benchmarks._common import data_folder, print_table
from benchmarks.recognition.experiment import paired_difference, score, train
from benchmarks.recognition.front_ends import BASELINES, FRONT_ENDS, Learned
from benchmarks.recognition.task import LIGHTS, Classifier, Photos, load_photos, photograph, split


class Result(TypedDict):
    scores: dict[str, Tensor]
    settings: dict[str, dict[str, float]]


def run(
    name: str, classifier: Classifier, training: Photos, held_out: Photos, epochs: int, draws: int
) -> Result:
    torch.manual_seed(0)
    front_end, settings = FRONT_ENDS[name](), {}
    if isinstance(front_end, Learned):
        train(front_end.to(training.images.device), classifier, training, epochs)
        for light in LIGHTS:
            chosen = front_end.settings(photograph(training.images, light))
            settings[light] = {key: values.median().item() for key, values in chosen.items()}
    return {"scores": score(front_end, classifier, held_out, draws), "settings": settings}


def report(results: dict[str, Result]) -> None:
    scores = {name: result["scores"] for name, result in results.items()}
    baselines = [name for name in BASELINES if name in scores] or list(scores)[:1]
    references = {
        light: max(baselines, key=lambda name: scores[name][light].mean().item())
        if stops
        else baselines[0]
        for light, stops in LIGHTS.items()
    }
    header = ["front end"]
    for light, reference in references.items():
        header += [light, f'against "{reference}"']
    rows = []
    for name, own in scores.items():
        cells = [name]
        for light, reference in references.items():
            ours, theirs = 100 * own[light], 100 * scores[reference][light]
            difference = "{:+.1f} ({:+.1f} to {:+.1f})".format(*paired_difference(ours, theirs))
            cells += [f"{ours.mean():.1f}", "" if name == reference else difference]
        rows.append(cells)
    print_table("Top-1 in %, and paired differences with 95% intervals", header, rows)

    rows = [
        [name, setting, *(f"{result['settings'][light][setting]:.2f}" for light in LIGHTS)]
        for name, result in results.items()
        for setting in result["settings"].get("daylight", ())
    ]
    print_table("Median learned settings", ["front end", "setting", *LIGHTS], rows)


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.recognition", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=FRONT_ENDS, default=list(FRONT_ENDS), metavar="FRONT_END")
    add("--validate", action="store_true", help="score on a part of the training photos")
    add("--epochs", type=positive, default=5)
    add("--draws", type=positive, default=3, help="of darkness and noise, for each scored photo")
    add("--device", type=torch.device, default="cpu")
    add("--keep", type=Path, metavar="FOLDER", help="save results here, and reuse those it holds")
    args = parser.parse_args()

    photos = load_photos(data_folder() / "imagenet", args.device)
    training, held_out = (photos.take(rows) for rows in split(len(photos.labels), args.validate))
    classifier = Classifier().to(args.device)
    part = "validation" if args.validate else "test"
    results: dict[str, Result] = {}
    for name in (name for name in FRONT_ENDS if name in args.only):
        print(name, file=sys.stderr)
        kept = args.keep and args.keep / f"{name} ({part}, {args.epochs}, {args.draws}).pt"
        if kept and kept.exists():
            results[name] = torch.load(kept)
            continue
        results[name] = run(name, classifier, training, held_out, args.epochs, args.draws)
        if kept:
            args.keep.mkdir(parents=True, exist_ok=True)
            torch.save(results[name], kept)
    print(f"{len(training.labels)} training photos, {len(held_out.labels)} {part} photos")
    report(results)


if __name__ == "__main__":
    main()
