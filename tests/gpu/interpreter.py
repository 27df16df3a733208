"""Running a generated kernel on CPU tensors in Triton's interpreter, with every address checked."""

import math
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np
import torch
import triton
import triton.language as tl
from torch._inductor.codecache import PyCodeCache
from torch._inductor.runtime import triton_helpers
from torch.utils._python_dispatch import _disable_current_modes
from triton.runtime import interpreter

# The interpreter pays for each block, so blocks are as large as Inductor's masks allow.
_LEAST_BLOCKS = {"XBLOCK": 64, "YBLOCK": 64}
_MOST_ELEMENTS = 2**16
_ranges = []  # of the addresses in the running kernel's arguments


class Kernel:
    """What the generated code calls in place of a compiled kernel."""

    made = []  # noqa: RUF012
    # A function of the kernel and its arguments that, if set, is called in place of running it.
    on_launch = None

    def __init__(self, name, source):
        self.name, self.tuner = name, getattr(PyCodeCache.load(source), name)
        self.path, self.has_run = self.tuner.filename, False
        self.is_masked = "xindex < xnumel" in source
        Kernel.made.append(self)

    def run(self, *arguments, stream=None):
        if Kernel.on_launch:
            return Kernel.on_launch(self, arguments)
        blocks = dict(self.tuner.configs[0].kwargs)
        if "r0_" not in self.tuner.size_hints:  # A reduction's tiles could outgrow Triton's limit.
            blocks = {key: max(size, _LEAST_BLOCKS.get(key, 0)) for key, size in blocks.items()}
        if "XBLOCK" in blocks and "YBLOCK" not in blocks:
            blocks["XBLOCK"] = self._widest_block(arguments)
        arguments, grid = self.tuner._interpret_args_grid(arguments, triton.Config(blocks))
        storages = [x.untyped_storage() for x in arguments if isinstance(x, torch.Tensor)]
        _ranges[:] = [(x.data_ptr(), x.data_ptr() + x.nbytes()) for x in storages]
        with np.errstate(all="ignore"), _disable_current_modes():
            self.tuner.fn[grid](*arguments, **blocks)
        self.has_run = True

    def _widest_block(self, arguments):
        """A kernel without a mask was promised that its blocks divide its length."""
        length = dict(zip(self.tuner.triton_meta["signature"], arguments, strict=False))["xnumel"]
        widest = triton.next_power_of_2(length) if self.is_masked else length & -length
        depth = self.tuner.size_hints.get("r0_", 1)
        return max(min(widest, _MOST_ELEMENTS // depth), 1)

    def most_bytes(self, arguments):
        """What its loads and stores could move if no two of them met."""
        named = zip(self.tuner.triton_meta["signature"], arguments, strict=False)
        threads = math.prod(value for name, value in named if name.endswith("numel"))
        return 4 * threads * sum(self.tuner.inductor_meta[x] for x in ("num_load", "num_store"))


def _in_bounds(access, address_place, mask_place):
    def checked(builder, *operands):
        addresses, mask = operands[address_place].data, operands[mask_place].data
        used = addresses[np.broadcast_to(mask, addresses.shape).astype(bool)]
        if used.size and not any(low <= used.min() and used.max() < high for low, high in _ranges):
            raise IndexError(f"{access.__name__} is out of bounds")
        return access(builder, *operands)

    return checked


class _MathsLibrary:
    """CUDA's libdevice, which the interpreter lacks, in NumPy."""

    renamed = {  # noqa: RUF012
        "add_rn": np.add,
        "div_rn": np.divide,
        "fma": lambda a, b, c: a.astype(np.float64) * b + c,
        "mul": np.multiply,
        "mul_rn": np.multiply,
        "nearbyint": np.rint,
        "rcp": np.reciprocal,
        "rsqrt": lambda x: 1 / np.sqrt(x),
    }

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        function = self.renamed.get(name) or getattr(np, name)

        def call(*operands):
            operands = [interpreter.interpreter_semantic.to_tensor(x) for x in operands]
            values, dtype = function(*(x.handle.data for x in operands)), operands[0].dtype
            if values.dtype == bool:
                dtype = tl.int1
            else:
                values = values.astype(operands[0].handle.data.dtype)
            is_block = any(x.type.is_block() for x in operands)
            kind = tl.block_type(dtype, list(values.shape)) if is_block else dtype
            return tl.tensor(interpreter.TensorHandle(values, dtype), kind)

        return call


def _combined(operation, blocks, first, second):
    """The operation's own function, on two lists of arrays with the blocks' types."""
    types = [block.dtype for block in blocks]
    result = operation.combine_fn.fn(*map(operation.to_tensor, [*first, *second], types * 2))
    return [x.handle.data for x in (result if isinstance(result, tuple) else [result])]


def _reduce(operation, blocks):
    """By halves. The interpreter's own goes an element at a time, which takes many minutes."""
    arrays, axis = [block.handle.data for block in blocks], operation.axis
    while arrays[0].shape[axis] > 1:
        halves = zip(*(np.split(x, 2, axis) for x in arrays), strict=True)
        arrays = _combined(operation, blocks, *halves)
    arrays = arrays if operation.keep_dims else [x.squeeze(axis) for x in arrays]
    return list(map(operation.to_tensor, arrays, [block.dtype for block in blocks]))


def _scan(operation, blocks):
    """A slice at a time, likewise."""
    axis, count = operation.axis, blocks[0].handle.data.shape[operation.axis]
    slices = zip(*(np.split(block.handle.data, count, axis) for block in blocks), strict=True)
    totals = zip(*accumulate(slices, partial(_combined, operation, blocks)), strict=True)
    arrays = [np.concatenate(parts, axis) for parts in totals]
    return list(map(operation.to_tensor, arrays, [block.dtype for block in blocks]))


def install():
    interpreter.ReduceOps.generic_reduce, interpreter.ScanOps.generic_scan = _reduce, _scan
    # Outside its debug mode, the interpreter computes a check for overflow and then drops it.
    running = interpreter.interpreter_builder
    running.options = replace(running.options, sanitize_overflow=False)
    builder = interpreter.InterpreterBuilder
    builder.create_masked_load = _in_bounds(builder.create_masked_load, 0, 1)
    builder.create_masked_store = _in_bounds(builder.create_masked_store, 0, 2)
    builder.create_atomic_rmw = _in_bounds(builder.create_atomic_rmw, 1, 3)
    library = triton_helpers.libdevice = _MathsLibrary()
    # Inductor writes the arctangent in single instructions, such as "fma.rn.f32 ...".
    tl.inline_asm_elementwise = lambda code, _, x, **__: getattr(library, code.split(".")[0])(*x)
