"""Makes this process compile for an A100, and interpret the result. Import it before Triton.

Tensors stay on the CPU, where the package takes an accelerator's path. Autograd refuses fake CUDA
tensors, so each graph is traced on the CPU too, and moved to CUDA just before Inductor lowers it.
"""

import atexit
import contextlib
import ctypes
import os
import shutil
import tempfile
from types import SimpleNamespace

_CACHE = os.environ.get("PRETEND_GPU_CODE")  # A real run must never find this code.
if not _CACHE:
    atexit.register(shutil.rmtree, _CACHE := tempfile.mkdtemp(), ignore_errors=True)
os.environ |= {
    "TRITON_INTERPRET": "1",
    "CUDA_VISIBLE_DEVICES": "",
    "TORCHINDUCTOR_CACHE_DIR": _CACHE,
    "TORCHINDUCTOR_COMPILE_THREADS": "1",
    "TORCHINDUCTOR_FX_GRAPH_CACHE": "0",
    "TORCHINDUCTOR_AUTOGRAD_CACHE": "0",
}

import pytest
import torch
import triton
from torch._dynamo.device_interface import CudaInterface
from torch._inductor import async_compile, compile_fx, scheduler
from torch._inductor.runtime import triton_helpers
from torch.utils._pytree import tree_map
from triton.backends.compiler import GPUTarget

from tests.devices import take_the_accelerators_path
from tests.gpu import interpreter
from tests.gpu.interpreter import Kernel

_CUDA = torch.device("cuda", 0)
_A100 = SimpleNamespace(
    name="pretend A100",
    gcnArchName="pretend A100",
    major=8,
    minor=0,
    multi_processor_count=108,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    warp_size=32,
    total_memory=40 * 2**30,
    L2_cache_size=40 * 2**20,
    shared_memory_per_block_optin=163 * 2**10,
)
_lower, _empty = compile_fx._compile_fx_inner, torch._C._dynamo.guards._empty_strided_cpu
# Each graph that Inductor was given.
graphs = []


def _on_cuda(x):
    # An empty tensor only carries sizes to a stage, and is on the CPU beside a real GPU too.
    if not isinstance(x, torch.Tensor) or any(isinstance(n, int) and n == 0 for n in x.shape):
        return x
    with x.fake_mode:
        return torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=_CUDA)


def _lower_for_cuda(module, inputs, **options):
    for node in module.graph.nodes:
        if "device" in node.kwargs:
            node.update_kwarg("device", _CUDA)
        if "val" in node.meta:
            node.meta["val"] = tree_map(_on_cuda, node.meta["val"])
    module.recompile()
    graphs.append([node.target for node in module.graph.nodes if node.op != "placeholder"])
    return _lower(module, [_on_cuda(x) for x in inputs], **options)


def _fresh_buffer(size, stride, dtype):
    """NaN shows memory that no kernel wrote. If none runs, zeros keep indices in range."""
    x = _empty(size, stride, dtype)
    is_shown = dtype.is_floating_point and not Kernel.on_launch
    if is_shown or not dtype.is_floating_point:
        ctypes.memset(x.data_ptr(), 255 if is_shown else 0, x.untyped_storage().nbytes())
    return x


patch = pytest.MonkeyPatch()
take_the_accelerators_path(patch)
interpreter.install()
triton.runtime.driver.set_active(
    SimpleNamespace(get_current_target=lambda: GPUTarget("cuda", 80, _A100.warp_size))
)
for home, name, value in (
    (torch.cuda, "get_device_properties", lambda *_: _A100),
    (torch.cuda, "get_device_capability", lambda *_: (_A100.major, _A100.minor)),
    (torch.cuda, "is_current_stream_capturing", lambda: False),
    (torch.cuda, "current_device", lambda: 0),
    (torch.cuda, "set_device", lambda _: None),
    (torch.cuda, "_DeviceGuard", contextlib.nullcontext),
    (torch._C, "_cuda_getCurrentRawStream", lambda _: 0),
    (torch._C._dynamo.guards, "_empty_strided_cuda", _fresh_buffer),
    (CudaInterface, "get_device_properties", staticmethod(lambda *_: _A100)),
    (scheduler, "has_triton", lambda: True),
    (triton_helpers, "set_driver_to_gpu", lambda: None),
    (compile_fx, "_compile_fx_inner", _lower_for_cuda),
    (async_compile.AsyncCompile, "triton", lambda _, name, code, **__: Kernel(name, code)),
):
    patch.setattr(home, name, value, raising=False)
