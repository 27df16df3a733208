"""The tables that hold one row for each method."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import torch
import torchvision
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import arguments, dark_photo, print_table
from benchmarks.speed import measure
from benchmarks.speed.measure import Work, in_fresh_process, in_turns
from lowlight_torch._catalog import SINGLE_IMAGE_METHODS


def eager_and_compiled(options: Namespace) -> None:
    header = ["method", "eager, ms", "floors", "compiled, ms", "first compile, s", "kernels"]
    rows = (in_fresh_process(_eager_and_compiled, name, options) for name in options.methods)
    title = "One 1920x1080 photo; a floor is one copy of the input; kernels at 512x512"
    print_table(title, header, rows)


def training(options: Namespace) -> None:
    network = torchvision.models.resnet18().to(options.device)
    optimiser = torch.optim.SGD(network.parameters(), lr=1e-3, momentum=0.9)
    images = _crops(16).to(options.device)
    labels = torch.arange(16, device=options.device)

    def network_step() -> None:
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(images), labels).backward()
        optimiser.step()

    def rows() -> Iterator[list[str]]:
        for name in options.methods:
            inputs = [x.requires_grad_() for x in arguments(name, images.clone())]
            forward = partial(getattr(ll.functional, name), *inputs)
            step = partial(_forward_and_backward, forward, inputs)
            ours, theirs = in_turns([step, network_step], options.device, rounds=2, burst=2)
            share = f"{ours / theirs:.0%}" if name in SINGLE_IMAGE_METHODS else ""
            saved = measure.saved_bytes(forward) / images[:, 0].numel()
            yield [f"`{name}`", f"{ours * 1e3:.0f}", share, f"{saved:.0f}"]

    header = ["method", "ms", "share of a ResNet-18 step", "saved bytes a pixel"]
    print_table("Forward and backward on 16x3x224x224, eager", header, rows())


def batches(options: Namespace) -> None:
    sizes = (1, 8, 64)

    def row(name: str) -> list[str]:
        works = [_call(name, _crops(size), options) for size in sizes]
        times = in_turns(works, options.device, rounds=3)
        return [f"`{name}`", *(f"{n / time:.0f}" for n, time in zip(sizes, times, strict=True))]

    header = ["method", *(f"batch {size}" for size in sizes)]
    print_table("Images a second at 224x224, eager", header, map(row, options.methods))


def large_images(options: Namespace) -> None:
    header = ["method", "peak extra bytes a pixel, 12 MP", "ns a pixel, 2 MP", "24 MP", "ratio"]
    rows = (in_fresh_process(_large_images, name, options) for name in options.methods)
    print_table("Large photos, eager, without gradients", header, rows)


def _eager_and_compiled(name: str, options: Namespace) -> list[str]:
    inputs = [x.to(options.device) for x in arguments(name, dark_photo(1080, 1920))]
    copies = [torch.empty_like(x) for x in inputs]
    method = getattr(ll.functional, name)
    works: list[Work] = [partial(method, *inputs), lambda: list(map(Tensor.copy_, copies, inputs))]
    first = ""
    if options.compile:
        works.append(partial(torch.compile(method, fullgraph=True), *inputs))
        first = f"{measure.seconds(works[-1], options.device):.0f}"
    eager, floor, *compiled = in_turns(works, options.device, rounds=2, burst=3)
    kernels = measure.kernels(_call(name, dark_photo(512, 512), options))
    timings = [f"{eager * 1e3:.0f}", f"{eager / floor:.0f}"]
    return [
        f"`{name}`",
        *timings,
        *([f"{t * 1e3:.0f}" for t in compiled] or [""]),
        first,
        str(kernels),
    ]


def _large_images(name: str, options: Namespace) -> list[str]:
    _call(name, dark_photo(64, 64), options)()
    peak = measure.peak_extra_bytes(_call(name, dark_photo(3000, 4000), options), options.device)
    works = [_call(name, dark_photo(*size), options) for size in ((1155, 1732), (4000, 6000))]
    (small,) = in_turns(works[:1], options.device, rounds=7)
    (large,) = in_turns(works[1:], options.device, rounds=2)
    small, large = small / 2e6 * 1e9, large / 24e6 * 1e9
    return [
        f"`{name}`",
        f"{peak / 12e6:.0f}",
        f"{small:.0f}",
        f"{large:.0f}",
        f"{large / small:.2f}",
    ]


def _call(name: str, image: Tensor, options: Namespace) -> Work:
    return partial(getattr(ll.functional, name), *arguments(name, image.to(options.device)))


def _forward_and_backward(forward: partial[Tensor], inputs: list[Tensor]) -> None:
    torch.autograd.grad(forward().square().mean(), inputs)


def _crops(count: int) -> Tensor:
    return torch.cat(dark_photo(224, 224 * count).split(224, -1))
