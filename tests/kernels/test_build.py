"""Every kernel builds for real cards, once for all sizes. No card is needed."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


@pytest.mark.smoke
@pytest.mark.skipif(find_spec("triton") is None, reason="needs Triton")
@pytest.mark.parametrize("architecture", ["75", "80", "90"])
def test_every_kernel_builds(architecture):
    command = [sys.executable, "-m", "tests.kernels.build", architecture]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert f"sm_{architecture} _solve" in printed
