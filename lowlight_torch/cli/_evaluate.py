"""`lowlight evaluate`."""

import json
import math
import os
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lowlight_torch._catalog import SINGLE_IMAGE_METHODS
from lowlight_torch.cli import _files
from lowlight_torch.cli._engine import Engine, Item
from lowlight_torch.cli._errors import FAILED, UsageError
from lowlight_torch.cli._find import Source, find_images
from lowlight_torch.cli._model import build_method, choose_device
from lowlight_torch.cli._pipeline import process
from lowlight_torch.cli._plan import make_parent, require_free
from lowlight_torch.cli._report import Report
from lowlight_torch.cli._team import Team
from lowlight_torch.io._atomic import write_atomically
from lowlight_torch.metrics import delta_e, entropy, lightness_order_error, psnr, ssim

_UNTOUCHED = "input"
_METRICS = ("psnr", "ssim", "lightness_order_error", "entropy", "delta_e")
_WITHOUT_REFERENCE = ("lightness_order_error", "entropy")
_DECIMALS = {"psnr": 2, "ssim": 4, "lightness_order_error": 1, "entropy": 3, "delta_e": 2}

Table = dict[str, dict[str, float]]  # by method, then by metric


def run(arguments: Namespace) -> int:
    with Team() as team:
        return _run(arguments, team)


def _run(arguments: Namespace, team: Team) -> int:
    if arguments.json not in (None, "-"):
        require_free(arguments.json, overwrite=arguments.overwrite)
    found = find_images([arguments.input], exclude=arguments.reference)
    find_reference = arguments.reference and _reference_finder(arguments.input, arguments.reference)
    device = choose_device(arguments.device)
    methods: dict[str, nn.Module] = {_UNTOUCHED: nn.Identity()}
    for name in arguments.method or SINGLE_IMAGE_METHODS:
        methods[name] = build_method(name, arguments.settings, device)
    columns = _METRICS if find_reference else _WITHOUT_REFERENCE
    engine = Engine(
        partial(_scores, list(methods.values())), device, batch_size=arguments.batch_size
    )
    share = team.share(found.images, [image.relative for image in found.images])
    tables: dict[str, Table] = {}

    def load(source: Source) -> Item[str] | None:
        try:
            return Item(source.path, _arrays(source, find_reference, arguments), source.relative)
        except (OSError, MemoryError, ValueError) as error:
            report.failed(error, source.path)
            return None

    def finish(item: Item[str], scores: np.ndarray) -> None:
        rows = (dict(zip(columns, row, strict=True)) for row in scores.tolist())
        tables[item.context] = dict(zip(methods, rows, strict=True))
        report.done()

    with Report(len(share), found.failures if team.leads else [], bar=team.leads) as report:
        process(share, load, engine, finish, report)
    gathered = team.gather((tables, report.counts["failed"]))
    if not team.leads:
        return 0
    failed = sum(count for _, count in gathered)
    tables = dict(sorted(entry for part, _ in gathered for entry in part.items()))
    _publish(tables, failed, found.others, arguments)
    return FAILED if failed else 0


def _reference_finder(inputs: str, references: str) -> Callable[[Source], str]:
    """Match by name within the folder, and failing that by the name without its suffix."""
    images = find_images([references]).images
    if not os.path.isdir(references):
        if os.path.isdir(inputs):
            raise UsageError(f"{inputs} is a folder, so its references must be one too")
        return lambda _: references
    by_stem = defaultdict(list)
    for image in images:
        by_stem[os.path.splitext(image.relative)[0]].append(image)

    def find(source: Source) -> str:
        alike = by_stem.get(os.path.splitext(source.relative)[0], [])
        matches = [image for image in alike if image.relative == source.relative] or alike
        if len(matches) != 1:
            raise ValueError(f"expected one reference in {references}, found {len(matches)}")
        return matches[0].path

    return find


def _arrays(
    source: Source, find_reference: Callable[[Source], str] | None, arguments: Namespace
) -> tuple[np.ndarray, ...]:
    image = _files.load(source.path, arguments).pixels
    if not find_reference:
        return (image,)
    reference = _files.load(find_reference(source), arguments).pixels
    if reference.shape != image.shape:
        shapes = [_files.describe_shape(pixels) for pixels in (image, reference)]
        raise ValueError(f"it is {shapes[0]}, but its reference is {shapes[1]}")
    return image, reference


def _scores(methods: Sequence[nn.Module], image: Tensor, reference: Tensor | None = None) -> Tensor:
    """`(images, methods, metrics)`. One call scores all, so all means are over the same images."""
    rows = []
    for method in methods:
        result = method(image)
        row = [lightness_order_error(result, image), entropy(result)]
        if reference is not None:
            row = [
                psnr(result, reference),
                ssim(result, reference),
                *row,
                delta_e(result, reference),
            ]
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
        text = json.dumps(_finite({"means": means, "images": tables, "failed": failed}), indent=2)
        if arguments.json == "-":
            print(text)
        else:
            make_parent(arguments.json)
            write_atomically(arguments.json, f"{text}\n".encode(), overwrite=arguments.overwrite)


def _as_text(means: Table) -> str:
    rows = [["method", *means[_UNTOUCHED]]]
    for method, row in means.items():
        rows.append([method, *(f"{value:.{_DECIMALS[name]}f}" for name, value in row.items())])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def _finite(value: Any) -> Any:
    """JSON has no infinity, which is the PSNR of identical images."""
    if isinstance(value, dict):
        return {key: _finite(inner) for key, inner in value.items()}
    return value if math.isfinite(value) else None
