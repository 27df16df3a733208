"""Plain calls, beside a copy of the image, kornia, a ResNet-50 step and another checkout."""

import statistics
from argparse import Namespace
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import arguments, dark_photo
from benchmarks.speed.measure import Work, fresh_process, seconds
from benchmarks.speed.report import Report, Row
from lowlight_torch._catalog import METHODS

COPY, RESNET = "a copy of the image", "a ResNet-50 step"
# A solver that stops by itself is more exact, so checkouts are also compared at one count.
COUNTED = {"bimef, 6 iterations": 6, "lime, 40 iterations": 40}


class Load(NamedTuple):
    count: int
    height: int
    width: int
    is_training: bool = False


def _kornia() -> Any:
    import kornia

    return kornia


# Each with kornia's like operation.
OPERATIONS: dict[str, tuple[Callable[[Tensor], Any], Callable[[Tensor], Any]]] = {
    "laplacian_pyramid": (
        lambda x: ll.ops.laplacian_pyramid(x, 8),
        lambda x: _kornia().geometry.build_laplacian_pyramid(x, 8),
    ),
    "guided_filter": (
        lambda x: ll.ops.guided_filter(x, x[:, :1], 4, 1e-3),
        lambda x: _kornia().filters.guided_blur(x[:, :1], x, 9, 1e-3),
    ),
    "clahe": (
        lambda x: ll.ops.clahe(x, 4.0),
        lambda x: _kornia().enhance.equalize_clahe(x, 4.0),
    ),
    "ssim": (
        lambda x: ll.metrics.ssim(x, x),
        lambda x: _kornia().metrics.ssim(x, x, 11, padding="valid").mean(),
    ),
}


def default_calls(options: Namespace, report: Report) -> None:
    methods = [*options.methods, *(x for x in COUNTED if x.split(",")[0] in options.methods)]
    count = 8 if options.device.type == "cpu" else 64
    tables = {
        "One 600x400 photo": (Load(1, 400, 600), [COPY, *methods]),
        "One 1920x1080 photo": (Load(1, 1080, 1920), [COPY, *methods, *OPERATIONS]),
        f"{count}x3x224x224": (Load(count, 224, 224), [COPY, *methods]),
        f"Forward and backward on {count}x3x224x224": (
            Load(count, 224, 224, True),
            [RESNET, *methods],
        ),
    }
    for title, (load, names) in tables.items():
        report.table(title, names, partial(row, options, load))


def row(options: Namespace, load: Load, name: str) -> Row:
    """Each checkout has a process of its own, and they take turns."""
    with fresh_process() as ours, fresh_process(options.baseline) as theirs:
        sides = {"ms": partial(ours, _burst, name, load, options.device)}
        if name in OPERATIONS:
            sides["over kornia"] = partial(sides["ms"], True)
        if options.baseline and name not in (COPY, RESNET) and theirs(_is_known, name):
            sides["over the baseline"] = partial(theirs, _burst, name, load, options.device)
        turns = [[side() for side in sides.values()] for _ in range(9)]
    times = dict(zip(sides, map(statistics.median, zip(*turns, strict=True)), strict=True))
    ratios = ["over kornia", *["over the baseline"] * bool(options.baseline)]
    cells = {key: f"{times[key] / times['ms']:.2f}x" if key in times else "" for key in ratios}
    return {"ms": f"{times['ms'] * 1e3:.3g}", **cells}


def _is_known(name: str) -> bool:
    return name.split(",")[0] in (*METHODS, *OPERATIONS)


def _burst(name: str, load: Load, device: torch.device, is_kornia: bool = False) -> float:
    work = _warm_work(name, load, device, is_kornia)
    return statistics.median(
        seconds(work, device) for _ in range(3 if device.type == "cpu" else 15)
    )


@cache
def _warm_work(name: str, load: Load, device: torch.device, is_kornia: bool) -> Work:
    photo = dark_photo(load.height, load.width * load.count)
    images = torch.cat(photo.split(load.width, -1)).to(device)
    work: Work
    if name == COPY:
        work = images.clone
    elif name == RESNET:
        work = network_step("resnet50", images)
    elif name in OPERATIONS:
        work = partial(OPERATIONS[name][is_kornia], images)
    else:
        method = name.split(",")[0]
        layer = METHODS[method].load()(**{"iterations": COUNTED[name]} if name in COUNTED else {})
        given = [x.clone().requires_grad_(load.is_training) for x in arguments(method, images)]
        work = partial(layer_step, layer, given) if load.is_training else partial(layer, *given)
    work()
    return work


def layer_step(layer: Callable[..., Tensor], inputs: list[Tensor]) -> None:
    torch.autograd.grad(layer(*inputs).square().mean(), inputs)


def network_step(name: str, images: Tensor) -> Work:
    """One step of training, which on a GPU is in bfloat16."""
    import torchvision

    network = torchvision.models.get_model(name).to(images.device)
    optimiser = torch.optim.SGD(network.parameters(), lr=1e-3, momentum=0.9)
    labels = torch.arange(len(images), device=images.device)

    def step() -> None:
        optimiser.zero_grad()
        with torch.autocast(images.device.type, torch.bfloat16, enabled=not images.is_cpu):
            loss = torch.nn.functional.cross_entropy(network(images), labels)
        loss.backward()
        optimiser.step()

    return step
