"""Models on real night photos: `LOWLIGHT_DATA=FOLDER python -m benchmarks.night [TABLE ...]`.

See docs/recognition.md. It needs the `benchmark` extra, and downloads the two networks.
"""

import argparse
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

import lowlight_torch as ll
from benchmarks._common import data_folder, print_table
from benchmarks.night import classification, detection, exdark, fine_tuning
from benchmarks.night.augmentations import AUGMENTATIONS

Rows = Iterator[list[str]]

FRONT_ENDS: dict[str, Callable[[], nn.Module]] = {
    "nothing": nn.Identity,
    "`AutoEnhance()`": ll.AutoEnhance,
    "`AutoEnhance(strength=0.3)`": partial(ll.AutoEnhance, strength=0.3),
    "`BIMEF()`": ll.BIMEF,
}
BEFORE_THE_DETECTOR = ("nothing", "`AutoEnhance()`")

network = cache(classification.resnet18)


def front_ends(options: Namespace) -> Rows:
    """A frozen ResNet-18 behind each front end."""
    objects = _objects(options.part)
    for name in _chosen(FRONT_ENDS, options):
        hits = _hits_behind(name, options)
        change = classification.paired_change(
            hits, _hits_behind("nothing", options), objects.photos
        )
        yield [name, _percent(hits), _interval(*change)]


def detections(options: Namespace) -> Rows:
    """A frozen DETR behind each front end."""
    boxes = exdark.boxes_by_photo(data_folder() / "exdark", options.part)
    paths = list(boxes)[:: max(len(boxes) // options.photos, 1)][: options.photos]
    for name in _chosen(BEFORE_THE_DETECTOR, options):
        detect = partial(detection.detect, FRONT_ENDS[name](), paths)
        guesses = _kept(options, f"DETR, {len(paths)} photos, {name}", detect)
        scores = detection.mean_average_precision(guesses, [boxes[path] for path in paths])
        yield [name, *(f"{score:.1f}" for score in scores)]


def augmentations(options: Namespace) -> Rows:
    """Fine-tuned on daylight photos under each augmentation; means over the seeds."""
    photos, day_before = _objects(options.part).photos, _daylight_hits(network())
    night_before = _hits_behind("nothing", options)
    yield ["no fine-tuning", _percent(night_before), "0", "0", _percent(day_before), "0"]
    for name in _chosen(AUGMENTATIONS, options):
        runs = [
            _kept(
                options,
                f"{name}, {options.steps} steps, seed {seed}",
                partial(_fine_tune, AUGMENTATIONS[name](), seed, options),
            )
            for seed in options.seeds
        ]
        night, day = (torch.stack(hits).float() for hits in zip(*runs, strict=True))
        by_seed = 100 * (night - night_before.float()).mean(1)
        yield [
            name,
            _percent(night),
            _interval(*classification.paired_change(night.mean(0), night_before, photos)),
            ", ".join(f"{change:+.1f}" for change in by_seed),
            _percent(day),
            _interval(*classification.paired_change(day.mean(0), day_before)),
        ]


def _fine_tune(augment: Any, seed: int, options: Namespace) -> tuple[Tensor, Tensor]:
    student = fine_tuning.fine_tuned(network(), _lessons(seed, options.steps), augment, seed)
    return classification.hits(student, _objects(options.part)), _daylight_hits(student)


def _hits_behind(name: str, options: Namespace) -> Tensor:
    model = nn.Sequential(FRONT_ENDS[name](), network())
    return _kept(options, name, lambda: classification.hits(model, _objects(options.part)))


@torch.no_grad()
def _daylight_hits(model: nn.Module) -> Tensor:
    images, labels = _daylight()[1]
    batches = v2.Resize(exdark.SIDE)(images).split(classification.BATCH)
    return torch.cat([model(batch).argmax(1) for batch in batches]) == labels


@cache
def _objects(part: exdark.Part) -> exdark.Objects:
    return exdark.cut_objects(data_folder() / "exdark", part)


@cache
def _daylight() -> tuple[fine_tuning.Photos, fine_tuning.Photos]:
    return fine_tuning.daylight_photos(data_folder() / "imagenet")


@cache
def _lessons(seed: int, steps: int) -> fine_tuning.Lessons:
    return fine_tuning.lessons(network(), _daylight()[0], seed, steps)


def _kept(options: Namespace, name: str, compute: Callable[[], Any]) -> Any:
    """The result that `--keep` holds under this name, or else a new one, which it then holds."""
    if options.keep is None:
        return compute()
    path = options.keep / f"{options.part}, {name.replace('`', '')}.pt"
    if not path.exists():
        options.keep.mkdir(parents=True, exist_ok=True)
        torch.save(compute(), path)
    return torch.load(path)


def _chosen(table: Iterable[str], options: Namespace) -> list[str]:
    return [name for name in table if any(word in name for word in options.only)]


def _percent(hits: Tensor) -> str:
    return f"{100 * hits.float().mean():.1f}"


def _interval(change: float, margin: float) -> str:
    return f"{change:+.1f} ± {margin:.1f}" if margin else "0"


_TUNED = ["augmentation", "night top-1", "change", "by seed", "daylight top-1", "change"]
TABLES: dict[Callable[[Namespace], Rows], list[str]] = {
    front_ends: ["front end", "top-1", "change"],
    augmentations: _TUNED,
    detections: ["front end", "mAP", "mAP at 0.5"],
}


def main() -> None:
    tables = {table.__name__: table for table in TABLES}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.night", description=__doc__)
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(tables)}")
    add("--part", choices=("choose", "report"), default="report", help="of the night photos")
    add("--only", nargs="+", default=[""], metavar="WORD", help="the rows whose names hold one")
    add("--seeds", nargs="+", type=int, default=[0, 1, 2])
    add("--steps", type=int, default=fine_tuning.STEPS)
    add("--photos", type=int, default=200, help="for detection")
    add("--keep", type=Path, metavar="FOLDER", help="save results here, and reuse those it holds")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(tables):
        parser.error(f"no table is named {', '.join(sorted(unknown))}")
    for table in (tables[name] for name in options.tables or tables):
        print_table(table.__doc__, TABLES[table], table(options))


if __name__ == "__main__":
    main()
