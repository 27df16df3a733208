"""`lowlight evaluate`."""

import json
import os
import re
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, takewhile
from statistics import fmean

import numpy as np
import torch
from torch import Tensor, nn

from lowlight_torch._catalog import SINGLE_IMAGE_METHODS
from lowlight_torch.cli import photo_files
from lowlight_torch.cli.batch.engine import Engine, Item
from lowlight_torch.cli.batch.find import Source, find_images
from lowlight_torch.cli.batch.pipeline import process
from lowlight_torch.cli.batch.plan import make_parent, require_free
from lowlight_torch.cli.batch.workers import Workers
from lowlight_torch.cli.errors import FAILED, UsageError
from lowlight_torch.cli.model import build_method, choose_device
from lowlight_torch.cli.report import Report
from lowlight_torch.io._atomic import open_atomically
from lowlight_torch.metrics import delta_e, entropy, lightness_order_error, psnr, ssim

_UNTOUCHED = "input"
_WORD = re.compile(r"\d+|[^\W\d_]+")
_WITHOUT_REFERENCE = ("lightness_order_error", "entropy")
_DECIMALS = {"psnr": 2, "ssim": 4, "lightness_order_error": 1, "entropy": 3, "delta_e": 2}

Table = dict[str, dict[str, float]]  # by method, then by metric


def run(arguments: Namespace) -> int:
    if arguments.json not in (None, "-"):
        require_free(arguments.json, overwrite=arguments.overwrite)
    results, reference = [*dict.fromkeys(arguments.results)], arguments.reference
    partners = [(path, "result") for path in results] + [(reference, "reference")] * bool(reference)
    found = find_images([arguments.input], exclude=[path for path, _ in partners])
    finders = [(noun, _finder(found.images, arguments.input, x, noun)) for x, noun in partners]
    device = choose_device(arguments.device)
    methods: dict[str, nn.Module] = {_UNTOUCHED: nn.Identity()}
    usual = () if results and not arguments.settings else SINGLE_IMAGE_METHODS
    for name in arguments.method or usual:
        methods[name] = build_method(name, arguments.settings, device)
    rows = [*methods, *(os.path.join(".", path) if path in methods else path for path in results)]
    columns = _DECIMALS if reference else _WITHOUT_REFERENCE
    score = partial(_scores, list(methods.values()), len(results))
    tables: dict[str, Table] = {}

    def load(source: Source) -> Item[str]:
        arrays = [photo_files.load(source.path, arguments).pixels]
        for noun, find in finders:
            arrays.append(photo_files.load(find(source), arguments).pixels)
            if arrays[-1].shape != arrays[0].shape:
                own, other = map(photo_files.describe_shape, (arrays[0], arrays[-1]))
                raise ValueError(f"it is {own}, but its {noun} is {other}")
        return Item(source.path, (*arrays,), source.relative)

    def finish(name: str, scores: np.ndarray) -> None:
        cells = (dict(zip(columns, row, strict=True)) for row in scores.tolist())
        tables[name] = dict(zip(rows, cells, strict=True))

    with closing(Workers()) as workers:
        share = workers.share(found.images, [image.relative for image in found.images])
        failures = found.failures if workers.is_leader else []
        with closing(Report(len(share), failures, bar=workers.is_leader)) as report:
            engine = Engine(score, device, batch_size=arguments.batch_size)
            process([(image.path, image) for image in share], load, engine, finish, report)
        gathered = workers.gather((tables, report.counts["failed"]))
    if not workers.is_leader:
        return 0
    failed = sum(count for _, count in gathered)
    tables = dict(sorted(entry for part, _ in gathered for entry in part.items()))
    _publish(tables, failed, found.passed["others"], arguments)
    return FAILED if failed else 0


def _finder(inputs: list[Source], given: str, path: str, noun: str) -> Callable[[Source], str]:
    """What finds the picture in `path` that goes with an input."""
    images = find_images([path]).images
    if not os.path.isdir(path):
        if os.path.isdir(given):
            raise UsageError(f"{given} is a folder, so its {noun}s must be one too")
        return lambda _: path
    own, by_name = dict(_names(inputs)), defaultdict(list)
    for image, names in _names(images):
        for name in names:
            by_name[name].append(image.path)

    def find(source: Source) -> str:
        matches = next((by_name[name] for name in own[source] if name in by_name), [])
        if len(matches) != 1:
            raise ValueError(f"expected one {noun} in {path}, found {len(matches)}")
        return matches[0]

    return find


def _names(images: list[Source]) -> Iterator[tuple[Source, list[str]]]:
    """Each name, then without its suffix, and then without the first words that all share."""
    stems = [os.path.splitext(os.path.basename(image.relative))[0] for image in images]
    shared = len([*takewhile(lambda letters: len({*letters}) == 1, zip(*stems, strict=False))])
    for image, stem in zip(images, stems, strict=True):
        starts = [0, *(word.start() for word in _WORD.finditer(stem) if word.start() <= shared)]
        names = (os.path.join(os.path.dirname(image.relative), stem[at:]) for at in starts)
        yield image, [*dict.fromkeys([image.relative, *names])]


def _scores(methods: Sequence[nn.Module], results: int, image: Tensor, *given: Tensor) -> Tensor:
    """`(images, rows, metrics)`, given so many results and perhaps then a reference.

    One call scores all, so all means are over the same images.
    """
    rows = []
    for result in chain((method(image) for method in methods), given[:results]):
        row = [lightness_order_error(result, image), entropy(result)]
        for truth in given[results:]:
            row = [psnr(result, truth), ssim(result, truth), *row, delta_e(result, truth)]
        rows.append(torch.stack(row, dim=-1))
    return torch.stack(rows, dim=1)


def _publish(tables: dict[str, Table], failed: int, others: int, arguments: Namespace) -> None:
    means = {
        method: {metric: fmean(t[method][metric] for t in tables.values()) for metric in row}
        for method, row in next(iter(tables.values()), {}).items()
    }
    if arguments.json != "-":
        if means:
            print(_as_text(means))
        print(f"Scored {len(tables)}; {failed} failed; {others} passed over (not images)")
    if arguments.json:
        text = json.dumps({"means": means, "images": tables, "failed": failed})
        # JSON has no infinity, which is the PSNR of identical images.
        text = json.dumps(json.loads(text, parse_constant=lambda _: None), indent=2)
        if arguments.json == "-":
            print(text)
        else:
            make_parent(arguments.json)
            with open_atomically(arguments.json, overwrite=arguments.overwrite, sync=True) as file:
                file.write(f"{text}\n".encode())


def _as_text(means: Table) -> str:
    rows = [["method", *means[_UNTOUCHED]]]
    for method, row in means.items():
        rows.append([method, *(f"{value:.{_DECIMALS[name]}f}" for name, value in row.items())])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
