"""Counting a call's launches, and the bytes that they move, without running its kernels."""

import math

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from tests.gpu.interpreter import Kernel

_LAUNCH_NOTHING = ("empty", "new_empty", "_unsafe_view", "_reinterpret", "lift_", "_local_scalar")
_LAUNCH_NOTHING += ("promote_types",)
_READ_NOTHING = ("new_", "zeros_like", "ones_like", "full_like")


def _bytes_in(values):
    """Each tensor counts once, and so does each element of an expanded one."""
    tensors = [x for x in tree_leaves(values) if isinstance(x, torch.Tensor)]
    return sum(
        x.itemsize * math.prod(size for size, step in zip(x.shape, x.stride(), strict=True) if step)
        for x in {id(x): x for x in tensors}.values()
    )


class Launches(TorchDispatchMode):
    """An operator that is no view counts as one launch, as does each generated kernel."""

    def __init__(self):
        super().__init__()
        self.names, self.bytes = [], 0

    @classmethod
    def ignore_compile_internals(cls):
        return True

    def of_kernel(self, kernel, arguments):
        names = kernel.tuner.triton_meta["signature"]
        twice = [x for name, x in zip(names, arguments, strict=False) if name.startswith("in_out")]
        with _disable_current_modes():
            moved = _bytes_in(arguments) + _bytes_in(twice)
        self.names.append(kernel.name)
        self.bytes += min(moved, kernel.most_bytes(arguments))

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, kwargs or {}
        if func.namespace == "lowlight_torch":
            with self:
                return func.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **kwargs)
        result = func(*args, **kwargs)
        if func.namespace == "aten" and not func.is_view and not name.startswith(_LAUNCH_NOTHING):
            read = () if name.startswith(_READ_NOTHING) else args[name.startswith("copy_") :]
            self.names.append(name)
            self.bytes += _bytes_in(read) + _bytes_in(result)
        return result


def count(work):
    """The launches of `work`, which is called once before, so that it is compiled."""
    try:
        Kernel.on_launch = lambda *_: None
        work()
        with Launches() as launches:
            Kernel.on_launch = launches.of_kernel
            work()
    finally:
        Kernel.on_launch = None
    return launches
