"""Runs a layer's GPU kernels beside its eager code: `python -m tests.gpu.check NAME SIZES`.

SIZES is fixed or dynamic. Photos may follow, in place of the hard frames. It prints JSON.
"""

import json
import sys
import warnings
from functools import partial
from unittest.mock import patch

from tests.gpu import pretend  # isort: skip

import torch

import lowlight_torch as ll
from tests.devices import tensors_kept_by
from tests.gpu.interpreter import Kernel
from tests.gpu.layers import FIXED_SIZE_LAYERS, frames_for


def answers(layer, arguments):
    """The result, then the gradients of a random projection of it."""
    arguments = [x.clone().requires_grad_() for x in arguments]
    result = layer(*arguments)
    weights = torch.rand(result.shape, generator=torch.Generator().manual_seed(0))
    return [result.detach(), torch.cat(torch.autograd.grad(result, arguments, weights), 1)]


def distances(got, expected):
    """For each frame, the result's largest error, and the gradient's relative one."""
    result, gradient = ((a - b).flatten(1) for a, b in zip(got, expected, strict=True))
    scale = expected[1].flatten(1).norm(dim=1).clamp_min(1)
    return torch.stack([result.abs().amax(1), gradient.norm(dim=1) / scale])


def compare(name, is_dynamic):
    """Each error comes with how far eager code moves if only the last bits of its input change.

    That is far for some gradients of flat frames, in which rounding decides between ties.
    """
    findings, layer = {"results": {}, "gradients": {}}, FIXED_SIZE_LAYERS[name].load()()
    compiled = torch.compile(layer, dynamic=is_dynamic, fullgraph=True)
    for size in [(45, 64), (46, 63)] if is_dynamic else [(45, 64)]:
        frames, arguments = frames_for(name, size)
        if is_dynamic and "kept" not in findings:
            with patch.object(Kernel, "on_launch", lambda *_: None):
                findings["kept"] = tensors_kept_by(partial(answers, compiled, arguments))
        expected = answers(layer, arguments)
        errors = distances(answers(compiled, arguments), expected)
        nearby = (answers(layer, [x * (1 - n * 2**-23) for x in arguments]) for n in range(1, 7))
        rounding = torch.stack([distances(x, expected) for x in nearby]).amax(0)
        pairs = torch.stack([errors, rounding], -1).tolist()
        for kind, own in zip(("results", "gradients"), pairs, strict=True):
            findings[kind] |= {f"{x} at {size}": y for x, y in zip(frames, own, strict=True)}
    return findings


def compare_on_photos(name, paths):
    """Each photo has a size of its own, and so a graph."""
    layer, results = FIXED_SIZE_LAYERS[name].load()(), {}
    for path in paths:
        photo = ll.io.read_image(path)[None] / 255
        compiled = torch.compile(layer, dynamic=False, fullgraph=True)
        results[path] = (compiled(photo) - layer(photo)).abs().max().item(), 0
    return {"results": results}


if __name__ == "__main__":
    warnings.filterwarnings("error", "lowlight_torch runs uncompiled")
    name, sizes, *photos = sys.argv[1:]
    findings = compare_on_photos(name, photos) if photos else compare(name, sizes == "dynamic")
    findings["operators"] = sorted({str(x) for graph in pretend.graphs for x in graph})
    findings["graphs"] = len(pretend.graphs)
    findings["kernels"] = [f"{kernel.name}={kernel.path}" for kernel in Kernel.made]
    print(json.dumps(findings))
