"""Help, versions, settings, devices and usage errors."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from lowlight_torch import __version__
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS, Entry
from lowlight_torch.cli._errors import UsageError
from lowlight_torch.cli._model import build_method, choose_device
from tests.cli.folders import contents, photos


def test_help_and_version_need_no_torch():
    script = """
import sys
from lowlight_torch.cli import main
for words in ("--version", "--help", "enhance -h", "fuse -h", "evaluate -h", "demo -h"):
    assert main(words.split()) == 0
assert "torch" not in sys.modules
"""
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert out.startswith(f"lowlight {__version__}\n")
    assert all(name in out for name in METHODS)


def test_a_mistyped_method_lists_the_valid_ones(lowlight):
    status, _, errors = lowlight("enhance a.png -o out --method bimf")
    assert status == 2
    assert all(name in errors[-1] for name in SINGLE_IMAGE_METHODS)


def test_a_mistyped_setting_lists_the_valid_ones(lowlight):
    photos("a.png")
    status, _, (error,) = lowlight("enhance a.png -o out --method bimef --set nu=1")
    assert status == 2
    assert all(word in error for word in ("'nu'", "mu=0.5", "ratio=auto", "strength=1.0"))
    _, _, (error,) = lowlight("enhance a.png -o out --method illumination_fusion --set x=1")
    assert "denoiser" not in error
    assert "validate_args" not in error


def test_settings_arrive_with_their_types(monkeypatch):
    class Method(torch.nn.Module):
        def __init__(self, *, real=0.5, whole=3, flag=False, levels=None, gain=None, validate_args):
            super().__init__()
            self.got = [real, whole, flag, levels, gain]

    monkeypatch.setattr(Entry, "load", lambda _: Method)
    typed = {"real": "2", "whole": "7", "flag": "True", "levels": "4", "gain": "auto"}
    method = build_method("bimef", typed.items(), torch.device("cpu"))
    assert repr(method.got) == "[2.0, 7, True, 4, None]"
    with pytest.raises(UsageError, match="true or false"):
        build_method("bimef", [("flag", "maybe")], torch.device("cpu"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "COMMAND"),
        ("enhance in", "-o"),
        ("enhance missing -o out", "missing: no such"),
        ("enhance empty -o out", "no images"),
        ("enhance in -o out.jpg", "name a folder"),
        ("enhance in -o notes", "not a folder"),
        ("enhance in/a.png -o b.gif", ".jpg, .png"),
        ("enhance in/a.png -o b.jpg --format png", "disagrees"),
        ("enhance in -o out --format gif", "webp"),
        ("enhance in -o out --quality 101", "1 to 100"),
        ("enhance in -o out --batch-size 0", "from 1"),
        ("enhance in -o out --max-pixels lots", "400MP"),
        ("enhance in -o out --strength -1", "strength"),
        ("enhance in -o out --strength nan", "expected a number"),
        ("enhance in -o out --set strength", "expected a number"),
        ("enhance in -o out --device gpu", "choose from cpu"),
        ("enhance in -o out --device cuda:99", "choose from cpu"),
        ("enhance in -o out --method mertens_fusion", "invalid choice"),
        ("enhance in -o in", "--overwrite"),
        ("enhance in/a.png -o in/../in/a.png", "--overwrite"),
        ("enhance in -o in --format jpg --overwrite", "also an input"),
        ("enhance in other -o out", "would both become"),
        ("enhance other -o out --format tiff", "would both become"),
        ("enhance in/in -o in --overwrite", "would replace the input"),
        ("fuse in/a.png -o out.png", "two or more"),
        ("fuse in/a.png in/b.png -o in/a.png", "--overwrite"),
        ("fuse in/a.png in/b.png -o out", ".jpg, .png"),
        ("fuse in/a.png in/b.png in/a.png -o c.png --method two_exposure_fusion", "takes two"),
        ("evaluate in --json notes", "--overwrite"),
        ("evaluate in --reference in/a.png", "must be one too"),
        ("demo in/a.png -o in/b.png", "--overwrite"),
    ],
)
def test_usage_errors_exit_2_and_change_nothing(lowlight, words, cause):
    photos("in/a.png", "in/b.png", "in/in/c.png", "in/in/in/c.png", "other/a.png", "other/a.jpg")
    Path("empty").mkdir()
    Path("notes").write_text("mine")
    before = contents(".")
    status, out, errors = lowlight(words)
    assert (status, out) == (2, "")
    assert cause in errors[-1]
    assert contents(".") == before
    assert not Path("out").exists()


def test_each_torchrun_process_takes_its_own_accelerator(monkeypatch):
    chosen = []
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 4)
    monkeypatch.setattr(torch.accelerator, "set_device_index", chosen.append)
    monkeypatch.setenv("LOCAL_RANK", "2")
    assert str(choose_device(None)) == "cuda:0"
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "test")
    names = [str(choose_device(name)) for name in (None, "cuda", "cuda:3", "cpu")]
    assert names == ["cuda:2", "cuda:2", "cuda:3", "cpu"]
    assert chosen == [0, 2, 2, 3]
