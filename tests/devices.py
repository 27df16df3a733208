"""Finding, with no GPU, what would fail or stall on one. The meta device stands in for it."""

import gc

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lowlight_torch._kernels import choice
from lowlight_torch._runtime import strips

# Convolutions may run in TF32. The others raise in deterministic mode.
CUDA_TRAPS = ("convolution", "reflection_pad2d_backward", "_upsample_bicubic2d_aa_backward")
CUDA_TRAPS += ("upsample_bi", "grid_sampler", "adaptive_", "histc", "bincount", "median")
READ_BACKS = ("_local_scalar_dense", "nonzero", "masked_select", "_unique", "unique")
TRANSFERS = ("lift_fresh", *READ_BACKS)
# Few CUDA kernels are built for uint16. Those of copying (ATen's Copy.cu) and joining (Shape.cu)
# are; those of indexing (IndexKernel.cu) and `where` (TensorCompare.cu) are not.
_COPIES = ("_to_copy.", "copy_.")
_TAKE_UINT16 = (*_COPIES, "clone.", "cat.", "stack.", "_unsafe_view.", "empty", "new_empty")


def take_the_accelerators_path(patch):
    """That of an accelerator without Triton, for CPU tensors."""
    patch.setenv("LOWLIGHT_KERNELS", "interpret")
    patch.setattr(choice, "_has_triton", lambda: False)


def as_on_an_accelerator(function):
    def run(*arguments):
        with pytest.MonkeyPatch.context() as patch:
            take_the_accelerators_path(patch)
            return function(*arguments)

    return run


class Recorder(TorchDispatchMode):
    """Notes the operators that run.

    Attributes:
        kernels, names, devices: of all operators.
        faults: what those that touch the device would do wrong on CUDA.
    """

    def __init__(self):
        super().__init__()
        self.kernels, self.names, self.devices, self.faults = 0, set(), set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.ops.aten._convolution.default:  # torch 2.9 lacks its meta kernel
            result = torch.ops.aten.convolution.default(*args[:9])
        else:
            result = func(*args, **kwargs)
        is_kernel = not func.is_view and func.namespace == "aten"
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        self.kernels += is_kernel
        self.names.add(func.__name__)
        self.devices |= {x.device.type for x in tensors}
        if is_kernel and not all(x.is_cpu for x in tensors):
            non_blocking = kwargs.get("non_blocking") or (len(args) > 2 and args[2] is True)
            if fault := _fault(func.__name__, tensors, result, non_blocking):
                self.faults.add(f"{func.__name__} {fault}")
            if func is torch.ops.aten._convolution.default and (args[12] or not args[10]):
                self.faults.add("_convolution may run in TF32, or is not deterministic")
        return result


def _fault(name, tensors, result, non_blocking):
    if name.startswith(CUDA_TRAPS):
        return "is inexact, or raises in deterministic mode"
    if any(x.dtype == torch.uint16 for x in tensors) and not name.startswith(_TAKE_UINT16):
        return "has no kernel for uint16"
    if name.startswith(_COPIES):
        crosses = any(x.is_cpu for x in tensors)
        return "makes the host wait" if crosses and (result.is_cpu or not non_blocking) else None
    if name.startswith(READ_BACKS):
        return "makes the host wait"
    if any(x.is_cpu and x.ndim for x in tensors):
        return "mixes devices"
    return None


def _wraps_a_number(x):
    """Autograd wraps Python's numbers in tensors, which stay on the host and promote no type."""
    narrow = torch.empty((), dtype=torch.float16 if x.is_floating_point() else torch.int8)
    return x.dtype in (torch.float64, torch.int64) and torch.result_type(x, narrow) == narrow.dtype


def tensors_kept_by(work):
    """The shapes of the tensors that outlive `work`. A CUDA graph's warm-up may leave none."""

    def alive():
        gc.collect()
        plain = (x for x in gc.get_objects() if type(x) is torch.Tensor and not x.is_sparse)
        real = (x for x in plain if x.is_cpu and x.numel() and not torch._is_functional_tensor(x))
        return [x for x in real if not _wraps_a_number(x)]

    before = alive()
    work()
    known = {x.untyped_storage().data_ptr() for x in before}
    return [list(x.shape) for x in alive() if x.untyped_storage().data_ptr() not in known]


def use_narrow_strips(monkeypatch):
    """So that small images are cut too, and a CPU takes a batch one image at a time."""
    monkeypatch.setattr(strips, "CPU_STRIP_PIXELS", 1)
    monkeypatch.setattr(strips, "LEAST_HALOS", 4)
