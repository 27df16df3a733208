"""The layers' memory follows the number of pixels, however small the pictures."""

import subprocess
import sys

import pytest

# In a process of its own, where no memory that other tests freed is there to be reused.
MEASURE = """
import sys, torch
import lowlight_torch as ll

def resident(key):
    with open("/proc/self/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith(key))

layer, side, count = getattr(ll, sys.argv[1])(), int(sys.argv[2]), int(sys.argv[3])
brackets = torch.rand(2**17 // side**2, count, 3, side, side)
layer(brackets[:1])
before = resident("VmRSS")
layer(brackets)
print((resident("VmHWM") - before) / (brackets.numel() / 3))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("side", "count"), [(16, 5), (32, 3)])
@pytest.mark.parametrize("layer", ["Align", "Deghost"])
def test_small_crops_need_under_500_bytes_a_pixel(layer, side, count):
    command = [sys.executable, "-c", MEASURE, layer, str(side), str(count)]
    assert 10 < float(subprocess.run(command, capture_output=True, check=True).stdout) < 500
