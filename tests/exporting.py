"""Each way to take a module out of eager mode, as a function that gives something to call."""

import inspect
import io
import tempfile
from pathlib import Path

import onnxruntime
import pytest
import torch

import lowlight_torch as ll


def in_onnx_runtime(module, example, **options):
    if any(isinstance(x, ll.LIME) for x in module.modules()):
        options["optimize"] = False  # as the manual advises
    with tempfile.TemporaryDirectory() as folder:
        torch.onnx.export(module, example, path := Path(folder, "a.onnx"), verbose=False, **options)
        session = onnxruntime.InferenceSession(path)

    def run(*arguments):
        feed = {i.name: x.numpy() for i, x in zip(session.get_inputs(), arguments, strict=True)}
        return torch.from_numpy(session.run(None, feed)[0])

    return run


def by_torchscript_to_onnx(module, example):
    if "dynamo" not in inspect.signature(torch.onnx.export).parameters:
        pytest.skip("this torch no longer has the TorchScript exporter")
    return in_onnx_runtime(module, example, dynamo=False, opset_version=17)


def traced(module, example):
    """Traced, saved and loaded again."""
    if not hasattr(torch.jit, "save"):
        pytest.skip("this torch no longer has torch.jit.trace and torch.jit.save")
    torch.jit.save(torch.jit.trace(module, example), file := io.BytesIO())
    file.seek(0)
    loaded = torch.jit.load(file)

    def run(*arguments):
        with torch.jit.optimized_execution(False):  # Profiling a long graph takes seconds.
            return loaded(*arguments)

    return run


EXPORTERS = {
    "export": lambda module, example: torch.export.export(module, example).module(),
    "onnx": in_onnx_runtime,
    "onnx-torchscript": by_torchscript_to_onnx,
    "trace": traced,
}
