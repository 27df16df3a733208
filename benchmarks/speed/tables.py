"""The tables that hold one row for each method."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial

import torch
from torch import Tensor

from benchmarks._common import arguments, dark_photo
from benchmarks.speed import measure
from benchmarks.speed.measure import Work, fresh_process, in_fresh_process, in_turns
from benchmarks.speed.report import Report, Row
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS

FULL_HD = (1080, 1920)
FURTHER_SIZES = [(300 + 271 * step % 701, 1000 - 389 * step % 701) for step in range(12)]


def eager_and_compiled(options: Namespace, report: Report) -> None:
    report.table(
        "One 1920x1080 photo; compiled with dynamic=True, from an empty cache",
        options.methods,
        partial(measure.with_empty_compiler_cache, _eager_and_compiled, options),
    )


def _eager_and_compiled(options: Namespace, name: str) -> Row:
    inputs = _inputs(name, dark_photo(*FULL_HD), options.device)
    works: dict[str, Work] = {"eager": partial(METHODS[name].load()(), *inputs)}
    compiling = {}
    if options.compile:
        layer = torch.compile(METHODS[name].load()(), dynamic=True, fullgraph=True)
        works["compiled"] = partial(layer, *inputs)
        first = measure.seconds(works["compiled"], options.device)
        others = [_inputs(name, dark_photo(*size), options.device) for size in FURTHER_SIZES]
        further = measure.seconds(lambda: [layer(*x) for x in others], options.device)
        compiling = {"first call, s": f"{first:.0f}", "12 further sizes, s": f"{further:.1f}"}
    with ExitStack() as stack:
        if options.baseline:
            call = stack.enter_context(fresh_process(options.baseline))
            works["baseline"] = partial(call, _run_at_full_hd, name, options.device)
        medians = in_turns(list(works.values()), options.device, rounds=3, burst=3)
    times = dict(zip(works, medians, strict=True))
    row = {f"{mode}, ms": f"{time * 1e3:.0f}" for mode, time in times.items()}
    if baseline := times.pop("baseline", None):
        row |= {f"{mode}, faster": f"{baseline / time:.2f}x" for mode, time in times.items()}
    return row | compiling


def _run_at_full_hd(name: str, device: torch.device) -> None:
    measure.seconds(_full_hd_call(name, device), device)


@cache
def _full_hd_call(name: str, device: torch.device) -> Work:
    return _call(name, dark_photo(*FULL_HD), device)


def kernels(options: Namespace, report: Report) -> None:
    with fresh_process(options.baseline) as in_baseline:

        def row(name: str) -> Row:
            headings = ("kernels", "bytes a pixel", "kernels with backward", "bytes with backward")
            counts = _count_kernels(name)
            row = {heading: f"{x:.0f}" for heading, x in zip(headings, counts, strict=True)}
            if options.baseline:
                before = in_baseline(_count_kernels, name)
                row["kernels, of baseline"] = f"{counts[0] / before[0]:.2f}x"
                row["bytes, of baseline"] = f"{counts[1] / before[1]:.2f}x"
            return row

        report.table("One 1920x1080 call as an accelerator runs it, eager", options.methods, row)


def _count_kernels(name: str) -> tuple[float, ...]:
    inputs = arguments(name, torch.empty(1, 3, *FULL_HD, device="meta"))
    layer, pixels = METHODS[name].load()(), FULL_HD[0] * FULL_HD[1]
    forward = measure.kernels(partial(layer, *inputs))
    both = measure.kernels(partial(_step, layer, [x.requires_grad_() for x in inputs]))
    return forward[0], forward[1] / pixels, both[0], both[1] / pixels


def training(options: Namespace, report: Report) -> None:
    report.table(
        "Forward and backward on 16x3x224x224, and its share of a ResNet-18 step",
        [name for name in options.methods if name in SINGLE_IMAGE_METHODS],
        partial(in_fresh_process, _training, options),
    )


def _training(options: Namespace, name: str) -> Row:
    import torchvision

    network = torchvision.models.resnet18().to(options.device)
    optimiser = torch.optim.SGD(network.parameters(), lr=1e-3, momentum=0.9)
    images = _crops(16).to(options.device)
    labels = torch.arange(16, device=options.device)

    def network_step() -> None:
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(images), labels).backward()
        optimiser.step()

    layers: dict[str, Callable[..., Tensor]] = {"eager": METHODS[name].load()()}
    if options.compile:
        layers["compiled"] = torch.compile(layers["eager"], fullgraph=True)
    inputs = [images.clone().requires_grad_()]
    steps: list[Work] = [partial(_step, layer, inputs) for layer in layers.values()]
    *times, theirs = in_turns([*steps, network_step], options.device, rounds=3, burst=2)
    row = {}
    for mode, time in zip(layers, times, strict=True):
        row |= {f"{mode}, ms": f"{time * 1e3:.0f}", f"{mode}, share": f"{time / theirs:.0%}"}
    saved = measure.saved_bytes(partial(layers["eager"], *inputs)) / images[:, 0].numel()
    return row | {"eager, saved bytes a pixel": f"{saved:.0f}"}


def batches(options: Namespace, report: Report) -> None:
    def row(name: str) -> Row:
        sizes = (1, 8, 64)
        works = [_call(name, _crops(size), options.device) for size in sizes]
        times = in_turns(works, options.device, rounds=3)
        return {f"batch {n}": f"{n / time:.0f}" for n, time in zip(sizes, times, strict=True)}

    report.table("Images a second at 224x224, eager", options.methods, row)


def large_images(options: Namespace, report: Report) -> None:
    report.table(
        "Large photos, eager, without gradients",
        options.methods,
        partial(in_fresh_process, _large_images, options.device),
    )


def _large_images(device: torch.device, name: str) -> Row:
    _call(name, dark_photo(64, 64), device)()
    peak = measure.peak_extra_bytes(_call(name, dark_photo(3000, 4000), device), device)
    (small,) = in_turns([_call(name, dark_photo(1155, 1732), device)], device, rounds=3)
    large = measure.seconds(_call(name, dark_photo(4000, 6000), device), device)
    return {
        "peak extra bytes a pixel, 12 MP": f"{peak / 12e6:.0f}",
        "ns a pixel, 2 MP": f"{small / 2e6 * 1e9:.0f}",
        "ns a pixel, 24 MP": f"{large / 24e6 * 1e9:.0f}",
    }


def _inputs(name: str, image: Tensor, device: torch.device) -> tuple[Tensor, ...]:
    return arguments(name, image.to(device))


def _call(name: str, image: Tensor, device: torch.device) -> Work:
    return partial(METHODS[name].load()(), *_inputs(name, image, device))


def _step(layer: Callable[..., Tensor], inputs: list[Tensor]) -> None:
    torch.autograd.grad(layer(*inputs).square().mean(), inputs)


def _crops(count: int) -> Tensor:
    return torch.cat(dark_photo(224, 224 * count).split(224, -1))
