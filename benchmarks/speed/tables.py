"""The tables that hold one row for each method."""

from argparse import Namespace
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from benchmarks._common import arguments, dark_photo
from benchmarks.speed import measure
from benchmarks.speed.defaults import layer_step, network_step
from benchmarks.speed.measure import Work, fresh_process, in_fresh_process, in_turns
from benchmarks.speed.report import NEW, Report, Row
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
    device, modes = options.device, ("eager", "compiled")[: 1 + options.compile]
    works = {mode: _full_hd_call(name, device, mode) for mode in modes}
    compiling = {}
    if options.compile:
        first, layer = measure.seconds(works["compiled"], device), works["compiled"].func
        others = [_inputs(name, dark_photo(*size), device) for size in FURTHER_SIZES]
        further = measure.seconds(lambda: [layer(*x) for x in others], device)
        compiling = {"first call, s": f"{first:.0f}", "12 further sizes, s": f"{further:.1f}"}
    with fresh_process(options.baseline) as call:
        shared_modes = modes if options.baseline and call(_has_method, name) else ()
        theirs = [partial(call, _run_at_full_hd, name, device, mode) for mode in shared_modes]
        times = in_turns([*works.values(), *theirs], device, rounds=9, burst=3)
    row = {f"{mode}, ms": _milliseconds(time) for mode, time in zip(modes, times, strict=False)}
    if options.baseline:
        row |= {f"{mode}, faster": NEW for mode in modes}
    for mode, ours, baseline in zip(shared_modes, times, times[len(modes) :], strict=False):
        row[f"{mode}, faster"] = f"{baseline / ours:.2f}x"
    return row | compiling


def _has_method(name: str) -> bool:
    return name in METHODS


def _run_at_full_hd(name: str, device: torch.device, mode: str) -> None:
    measure.seconds(_full_hd_call(name, device, mode), device)


@cache
def _full_hd_call(name: str, device: torch.device, mode: str) -> partial[Tensor]:
    layer = METHODS[name].load()()
    if mode == "compiled":
        layer = torch.compile(layer, dynamic=True, fullgraph=True)
    return partial(layer, *_inputs(name, dark_photo(*FULL_HD), device))


def fixed_size(options: Namespace, report: Report) -> None:
    """Only an accelerator compiles a fixed size differently."""
    is_wanted = options.compile and options.device.type != "cpu"
    report.table(
        "One 1920x1080 photo, without the value check; compiled for that size",
        options.methods if is_wanted else [],
        partial(measure.with_empty_compiler_cache, fixed_size_row, options.device, FULL_HD),
    )


def fixed_size_row(device: torch.device, size: tuple[int, int], name: str) -> Row:
    layer = METHODS[name].load()(validate_args=False)
    ways = {
        "eager": layer,
        "fixed size": torch.compile(layer, dynamic=False, fullgraph=True),
        "CUDA graph": torch.compile(layer, dynamic=False, fullgraph=True, mode="reduce-overhead"),
    }
    inputs = _inputs(name, dark_photo(*size), device)
    works: list[Work] = [partial(way, *inputs) for way in ways.values()]
    with torch.inference_mode():
        first = measure.seconds(works[1], device)
        times = in_turns(works, device, rounds=5, burst=5)
    row = {f"{way}, ms": _milliseconds(time) for way, time in zip(ways, times, strict=True)}
    return row | {"first call, s": f"{first:.0f}"}


def training(options: Namespace, report: Report) -> None:
    report.table(
        "Forward and backward on 16x3x224x224, and its share of a ResNet-18 step",
        [name for name in options.methods if name in SINGLE_IMAGE_METHODS],
        partial(in_fresh_process, _training, options),
    )


def _training(options: Namespace, name: str) -> Row:
    images = _crops(16).to(options.device)
    layers: dict[str, Callable[..., Tensor]] = {"eager": METHODS[name].load()()}
    if options.compile:
        layers["compiled"] = torch.compile(layers["eager"], fullgraph=True)
    inputs = [images.clone().requires_grad_()]
    steps: list[Work] = [partial(layer_step, layer, inputs) for layer in layers.values()]
    *times, theirs = in_turns(
        [*steps, network_step("resnet18", images)], options.device, rounds=3, burst=2
    )
    row = {}
    for mode, time in zip(layers, times, strict=True):
        row |= {f"{mode}, ms": _milliseconds(time), f"{mode}, share": f"{time / theirs:.0%}"}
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
        "time a pixel, 24 MP over 2 MP": f"{large / 12 / small:.1f}",
    }


def _milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:.{0 if seconds > 0.02 else 2}f}"


def _inputs(name: str, image: Tensor, device: torch.device) -> tuple[Tensor, ...]:
    return arguments(name, image.to(device))


def _call(name: str, image: Tensor, device: torch.device) -> Work:
    return partial(METHODS[name].load()(), *_inputs(name, image, device))


def _crops(count: int) -> Tensor:
    return torch.cat(dark_photo(224, 224 * count).split(224, -1))
