"""Runs a layer's GPU kernels beside its eager code: `python -m tests.gpu.check NAME SIZES`.

SIZES is fixed or dynamic. Photos may follow, in place of the hard frames. It prints JSON.
"""

import json
import sys
import warnings
from functools import partial

from tests.gpu import pretend  # isort: skip

import torch

import lowlight_torch as ll
from tests.devices import tensors_kept_by
from tests.gpu.interpreter import Kernel
from tests.gpu.layers import LAYERS, frames_for


def answers(layer, arguments):
    """The result, then the gradients of a random projection of it."""
    arguments = [x.clone().requires_grad_() for x in arguments]
    result = layer(*arguments)
    weights = torch.rand(result.shape, generator=torch.Generator().manual_seed(0))
    return [result.detach(), torch.cat(torch.autograd.grad(result, arguments, weights), 1)]


def compare(name, is_dynamic):
    sizes = [(45, 64), (50, 47)] if is_dynamic else [(45, 64)]
    findings, layer = {"results": {}, "gradients": {}}, LAYERS[name].load()()
    compiled = torch.compile(layer, dynamic=is_dynamic, fullgraph=True)
    for size in sizes:
        frames, arguments = frames_for(name, size)
        if "kept" not in findings:
            findings["kept"] = tensors_kept_by(partial(answers, compiled, arguments))
        got, expected = (answers(f, arguments) for f in (compiled, layer))
        for index, frame in enumerate(frames):
            errors = [(a[index] - b[index]).abs() for a, b in zip(got, expected, strict=True)]
            findings["results"][f"{frame} at {size}"] = errors[0].max().item()
            scale = expected[1][index].norm().clamp_min(1)
            findings["gradients"][f"{frame} at {size}"] = (errors[1].norm() / scale).item()
    return findings


def compare_on_photos(name, paths):
    """Each photo has a size of its own, and so a graph."""
    layer, results = LAYERS[name].load()(), {}
    for path in paths:
        photo = ll.io.read_image(path)[None] / 255
        compiled = torch.compile(layer, dynamic=False, fullgraph=True)
        results[path] = (compiled(photo) - layer(photo)).abs().max().item()
    return {"results": results}


if __name__ == "__main__":
    warnings.filterwarnings("error", "lowlight_torch runs uncompiled")
    name, sizes, *photos = sys.argv[1:]
    if photos:
        findings = compare_on_photos(name, photos)
    else:
        findings = compare(name, sizes == "dynamic")
    findings["operators"] = sorted({str(x) for graph in pretend.graphs for x in graph})
    findings["graphs"] = len(pretend.graphs)
    findings["kernels"] = [f"{kernel.name}={kernel.path}" for kernel in Kernel.made]
    print(json.dumps(findings))
