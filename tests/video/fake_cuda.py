"""What `VideoEnhancer` uses of `torch.cuda`, for CPU tensors.

As with a real graph, a capture computes nothing and may read nothing back, and a replay runs the
recorded operators on the recorded tensors, and none of the Python around them.
"""

from contextlib import contextmanager, nullcontext

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def tensors_in(values):
    return [x for x in tree_leaves(values) if isinstance(x, torch.Tensor)]


def address(x):
    return x.untyped_storage().data_ptr()


class Graph(TorchDispatchMode):
    def __init__(self, log):
        super().__init__()
        self.log, self.steps, self.own = log, [], {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.ops.aten._local_scalar_dense.default:
            raise RuntimeError("operation not permitted when stream is capturing")
        if func._schema.is_mutable:
            self.steps.append((func, args, kwargs, None))
            return func(*args, **kwargs) if address(args[0]) in self.own else args[0]
        result, given = func(*args, **kwargs), {address(x) for x in tensors_in((args, kwargs))}
        if fresh := {address(x): x for x in tensors_in(result) if address(x) not in given}:
            self.steps.append((func, args, kwargs, result))
            self.own |= fresh
        return result

    def spoil(self):
        for x in self.own.values():
            x.untyped_storage().fill_(255)  # NaN, as a float

    def replay(self):
        self.log.append("replay")
        with torch.autocast("cpu", enabled=False):
            for func, args, kwargs, held in self.steps:
                found = func(*args, **kwargs)
                for old, new in zip(tensors_in(held), tensors_in(found), strict=False):
                    old.copy_(new)


class Stream:
    def __init__(self, name, log):
        self.name, self.log = name, log

    def wait_stream(self, other):
        self.log.append(f"{self.name} waits for {other.name}")


class FakeCuda:
    """`log` says what has been asked of it."""

    def __init__(self):
        self.log, self.is_capturing = [], False
        self.current = Stream("main", self.log)

    def Stream(self, device):
        return Stream("side", self.log)

    def CUDAGraph(self):
        return Graph(self.log)

    def device(self, device):
        return nullcontext()

    def current_stream(self):
        return self.current

    @contextmanager
    def stream(self, stream):
        before, self.current = self.current, stream
        try:
            yield
        finally:
            self.current = before

    @contextmanager
    def graph(self, graph, stream, capture_error_mode):
        self.log.append(f"capture on {stream.name}, {capture_error_mode}")
        self.is_capturing = True
        try:
            with self.stream(stream), graph:
                yield
        finally:
            self.is_capturing = False
        graph.spoil()
