"""The package works when installed away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_commands_run_from_an_installation(source, tmp_path):
    site = tmp_path / "site"

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT)
        (package,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, package)

    assert str(site) in run(sys.executable, "-c", "import lowlight_torch; print(lowlight_torch)")
    assert (site / "lowlight_torch/py.typed").exists()
    assert "lowlight-demo.png" in run(site / "bin/lowlight", "demo")
    run(site / "bin/lowlight", "enhance", "lowlight-demo.png", "-o", "enhanced.png")
    assert (tmp_path / "enhanced.png").exists()
