"""Builds every kernel for real cards, with none present: `python -m tests.kernels.build 75 80 90`.

Triton gets a driver that only names the cards, and each launch builds its kernel without running
it. This prints each build's registers, spilled bytes and shared bytes. It fails if a further size
needs another build, or if a formula's lanes leave their threads.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.pop("TRITON_INTERPRET", None)
os.environ["LOWLIGHT_KERNELS"] = "interpret"  # so that CPU tensors take the kernels

import torch
import triton
from triton.backends.compiler import GPUTarget

from lowlight_torch._kernels import tiles
from tests.kernels.cases import CASES, calls
from tests.kernels.frame_cases import FRAME_CASES, frame_calls


class Cards:
    """The driver. A card's number is its architecture."""

    def __init__(self, architectures):
        self.architectures, self.current, self.built = architectures, None, {}

    def get_current_device(self):
        return self.current

    def get_current_target(self):
        return GPUTarget("cuda", self.current, 32)

    def get_current_stream(self, device):
        return 0

    def build(self, kernel, grid, *arguments, **named):
        for self.current in self.architectures:  # noqa: B020
            built = kernel.run(*arguments, grid=grid, warmup=True, enable_fp_fusion=True, **named)
            if built.hash not in self.built:
                self.built[built.hash] = kernel.__name__
                parts = [x.__name__ for x in arguments if isinstance(x, triton.JITFunction)]
                print(f"sm_{self.current}", kernel.__name__, *parts, *usage(built), flush=True)
                assert f".target sm_{self.current}" in built.asm["ptx"]
                assert "f64" not in built.asm["ttir"]
                assert kernel.__name__ != "_each_pixel" or not built.metadata.shared


def usage(built):
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(built.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        found = re.findall(r"(?:REG|STACK):\d+", subprocess.check_output(command, text=True))
    return [*found, f"SHARED:{built.metadata.shared}"]


def call_everything(count, size):
    x = torch.rand(2, *size)
    for case in (CASES | FRAME_CASES).values():
        case.call(x)
        if case.gradient:
            case.call(x.clone().requires_grad_()).sum().backward()
    for call in (calls() | frame_calls()).values():
        call(torch.rand(count, 3, *size))


def main(architectures):
    cards = Cards(architectures)
    triton.runtime.driver.set_active(cards)
    tiles.launch = cards.build  # before the kernels' files import it
    call_everything(2, (201, 333))
    first = dict(cards.built)
    for count, size in ((1, (256, 512)), (16, (97, 145)), (3, (1040, 113))):
        call_everything(count, size)
    assert cards.built == first, "a new size needed another build"
    source = "".join(path.read_text() for path in Path(tiles.__file__).parent.glob("*.py"))
    assert set(first.values()) == set(re.findall(r"@entry\ndef (\w+)", source))


if __name__ == "__main__":
    main([int(x) for x in sys.argv[1:]])
