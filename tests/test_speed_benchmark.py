"""The speed benchmark resumes, and compares with another checkout. Nothing here is timed."""

import re
import shutil
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import pytest
import torch

import lowlight_torch as ll
from benchmarks.speed.defaults import Load, row
from benchmarks.speed.report import Report
from benchmarks.speed.tables import fixed_size_row
from tests.scenes import scene

ROOT = Path(__file__).parent.parent


def test_a_run_resumes_after_its_last_finished_row(tmp_path, capsys):
    measured = []

    def measure(name):
        measured.append(name)
        if measured == ["a", "b"]:
            raise KeyboardInterrupt
        return {"gain": {"a": "1.00x", "b": "2.00x", "c": "4.00x"}[name]}

    with pytest.raises(KeyboardInterrupt):
        Report(tmp_path / "rows.json", "two threads").table("Gains", "abc", measure)
    capsys.readouterr()
    Report(tmp_path / "rows.json", "two threads").table("Gains", "abc", measure)
    assert measured == ["a", "b", "b", "c"]
    printed = capsys.readouterr().out
    assert "| `a` | 1.00x |" in printed
    assert "mean of 'gain': 2.00x" in printed

    Report(tmp_path / "rows.json", "one thread").table("Gains", "a", measure)
    assert measured[4:] == ["a"]


def test_the_baseline_is_the_other_checkout(tmp_path):
    (tmp_path / "lowlight_torch").mkdir()
    (tmp_path / "lowlight_torch/__init__.py").write_text("__version__ = 'other'")
    program = (
        "import pathlib, pkgutil, sys; from benchmarks.speed.measure import fresh_process\n"
        "with fresh_process(pathlib.Path(sys.argv[1])) as call:\n"
        "    print(call(pkgutil.resolve_name, 'lowlight_torch:__version__'))"
    )
    command = [sys.executable, "-c", program, tmp_path]
    assert subprocess.check_output(command, cwd=ROOT, text=True) == "other\n"


def test_a_method_that_the_baseline_lacks_is_timed_alone(tmp_path):
    shutil.copytree(ROOT / "lowlight_torch", tmp_path / "lowlight_torch")
    with (tmp_path / "lowlight_torch/_catalog.py").open("a") as catalog:
        catalog.write("\ndel METHODS['bimef']\n")
    command = [sys.executable, "-m", "benchmarks.speed", "methods", "--no-compile"]
    command += ["--methods", "bimef", "--baseline", tmp_path]
    printed = subprocess.check_output(command, cwd=ROOT, text=True)
    assert re.search(r"\| `bimef` \| [\d.]+ \| new \|", printed)


def test_the_mean_leaves_out_a_method_that_the_baseline_lacks(capsys):
    gains = {"a": "new", "b": "1.00x", "c": "2.00x", "d": "4.00x"}
    Report(None, "two threads").table("Gains", gains, lambda name: {"gain": gains[name]})
    assert "mean of 'gain': 2.00x" in capsys.readouterr().out


@pytest.mark.usefixtures("quiet_tracers")
def test_the_row_for_a_gpu_has_every_way():
    row = fixed_size_row(torch.device("cpu"), (20, 30), "brightening")
    assert list(row) == ["eager, ms", "fixed size, ms", "CUDA graph, ms", "first call, s"]
    assert all(float(cell) >= 0 for cell in row.values())


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_a_default_call_is_timed_beside_kornia_and_the_baseline(device, monkeypatch, tmp_path):
    (tmp_path / "lol-eval/low").mkdir(parents=True)
    ll.io.write_image(tmp_path / "lol-eval/low/1.png", scene(3, 20, 30))
    monkeypatch.setenv("LOWLIGHT_DATA", str(tmp_path))
    options = Namespace(device=torch.device(device), baseline=ROOT)
    cells = row(options, Load(1, 40, 50), "guided_filter")
    assert list(cells) == ["ms", "over kornia", "over the baseline"]
    assert all(float(cell.removesuffix("x")) > 0 for cell in cells.values())
