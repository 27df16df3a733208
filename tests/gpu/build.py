"""Builds generated kernels with ptxas: `python -m tests.gpu.build NAME=FILE...`.

It prints how many it built. Triton either interprets or compiles, so this cannot share the
pretend GPU's process.
"""

import sys
from importlib import util
from pathlib import Path

import triton
from torch._inductor.runtime import triton_helpers
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

ARCHITECTURES = (80, 90)


def build(name, path):
    specification = util.spec_from_file_location(Path(path).stem, path)
    module = sys.modules[specification.name] = util.module_from_spec(specification)
    specification.loader.exec_module(module)
    tuner = getattr(module, name)
    meta = tuner._create_compile_meta(tuner.configs[0])
    options = tuner._create_compile_options(tuner.configs[0], meta)
    for architecture in ARCHITECTURES:
        source = ASTSource(tuner.fn, meta["signature"], meta["constants"], meta["configs"][0])
        built = triton.compile(source, GPUTarget("cuda", architecture, 32), options)
        assert f".target sm_{architecture}" in built.asm["ptx"]
        yield built.asm["cubin"]


if __name__ == "__main__":
    triton_helpers.set_driver_to_gpu = lambda: None
    print(sum(bool(code) for kernel in sys.argv[1:] for code in build(*kernel.split("=", 1))))
