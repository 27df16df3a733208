"""The speed benchmark resumes, and compares with another checkout. Nothing here is timed."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.speed.report import Report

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


@pytest.mark.slow
def test_the_baseline_is_the_other_checkout(tmp_path):
    shutil.copytree(ROOT / "lowlight_torch", tmp_path / "lowlight_torch")
    solver = tmp_path / "lowlight_torch/ops/illumination.py"
    solver.write_text(solver.read_text().replace("else 11", "else 40"))
    command = ["-m", "benchmarks.speed", "kernels", "--methods", "bimef", "--baseline", tmp_path]
    row = subprocess.check_output([sys.executable, *command], cwd=ROOT, text=True).splitlines()[-1]
    assert float(row.split("|")[-3].strip(" x")) < 0.5
