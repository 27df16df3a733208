"""Simulated launches on a GPU: `python -m benchmarks.launches [TABLE...] [--methods NAME...]`.

The counts come from the tests' pretend GPU. They are counts, and say nothing of time on a GPU. The
seconds are those that this CPU takes to generate the code, without building it.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from benchmarks._common import arguments
from benchmarks.speed.measure import in_fresh_process
from benchmarks.speed.report import Report, Row
from lowlight_torch._catalog import METHODS
from tests.gpu import why_unavailable

FULL_HD, LARGE, TRAINING = (1, 3, 1080, 1920), (1, 3, 4000, 6000), (64, 3, 224, 224)
TABLES = {
    "inference": ("Simulated: one 1920x1080 call", FULL_HD, False),
    "training": ("Simulated: forward and backward on 64x3x224x224", TRAINING, True),
}


def row(shape: tuple[int, ...], with_backward: bool, name: str) -> Row:
    import tests.gpu.pretend  # noqa: F401
    from tests.gpu.counting import count

    def counted(layer: Callable[..., Tensor], images: Tensor) -> tuple[int, str]:
        inputs = [x.requires_grad_(with_backward) for x in arguments(name, images)]

        def work() -> None:
            result = layer(*inputs)
            if with_backward:
                torch.autograd.grad(result, inputs, result.detach())

        launches = count(work)
        return len(launches.names), f"{len(launches.names)} / {launches.bytes / 1e6:.0f}"

    layer = METHODS[name].load()(validate_args=False)
    eager, cell = counted(layer, torch.empty(shape, device="meta"))
    cells = {"eager, launches / MB": cell}
    for mode, dynamic in (("fixed", False), ("dynamic", True)):
        torch.compiler.reset()
        start = time.process_time()
        compiled = torch.compile(layer, dynamic=dynamic, fullgraph=True)
        launches, cells[f"{mode}, launches / MB"] = counted(compiled, torch.rand(shape) / 4)
        cells[f"{mode}, of eager"] = f"{launches / eager:.2f}"
        cells[f"{mode}, s"] = f"{time.process_time() - start:.0f}"
    if not with_backward:
        large, _ = counted(layer, torch.empty(LARGE, device="meta"))
        cells["eager at 24 MP, of 1080p"] = f"{large / eager:.2f}"
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--resume", type=Path, metavar="FILE", help="keep finished rows here")
    options = parser.parse_args()
    if reason := why_unavailable():
        parser.error(reason)
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"no table {', '.join(unknown)}; there are {', '.join(TABLES)}")
    report = Report(options.resume, f"torch {torch.__version__}")
    for title, *task in (TABLES[name] for name in options.tables or TABLES):
        report.table(title, options.methods, partial(in_fresh_process, row, *task))


if __name__ == "__main__":
    main()
