"""The package works when installed away from the checkout."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.io.samples import load, save, scene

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


def test_the_tested_floors_are_the_declared_ones():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = dict(
        x.split(">=") for x in project["dependencies"] + extras["heic"] + extras["video"]
    )
    tested = dict(x.split("==") for x in (ROOT / "tests/floors.txt").read_text().splitlines()[1:])
    assert declared.keys() == tested.keys()
    assert [
        name for name in tested if not f"{tested[name]}.".startswith(f"{declared[name]}.")
    ] == []


@pytest.fixture
def run(tmp_path):
    """Runs a command in a new, empty virtual environment, where `uv` installs."""
    uv = pytest.importorskip("uv").find_uv_bin()
    environment = os.environ | {"VIRTUAL_ENV": str(tmp_path / "venv"), "PYTHONPATH": ""}

    def run(program, *words):
        path = uv if program == "uv" else tmp_path / "venv/bin" / program
        return subprocess.check_output([path, *words], cwd=tmp_path, env=environment, text=True)

    run("uv", "venv", "--python", sys.executable, "venv")
    return run


@pytest.mark.slow
@pytest.mark.parametrize("others", ["moviepy>=2.2", "numpy<2", "ultralytics albumentations"])
def test_it_installs_beside_other_packages_and_moves_none_of_them(others, run, tmp_path):
    """uv checks each package's requirements, so the others need not be imported."""
    run("uv", "pip", "install", *others.split())
    before = run("uv", "pip", "freeze").split()
    run("uv", "pip", "install", ROOT, *before)
    run("uv", "pip", "check")

    save(tmp_path / "dark.jpg", scene())
    run("lowlight", "enhance", "dark.jpg", "-o", "bright.tif")
    assert load(tmp_path / "bright.tif").mean() > scene().mean() + 10


@pytest.mark.slow
def test_the_docs_extra_alone_builds_the_manual(run, tmp_path):
    run("uv", "pip", "install", f"{ROOT}[docs]")
    for name in ("docs", "notebooks"):
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "CHANGELOG.md", tmp_path)
    run("python", "-m", "docs.tools.site")
    assert "RandomNight" in (tmp_path / "site/reference/albumentations.html").read_text()
