"""Help, versions, settings, devices and usage errors."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from lowlight_torch import __version__, functional
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS, Entry
from lowlight_torch.cli.errors import UsageError
from lowlight_torch.cli.model import build_method, choose_device
from tests.cli.folders import contents, photos


def test_help_and_version_need_no_torch():
    script = """
import sys
from lowlight_torch.cli import main
for words in ("--version", "--help", "enhance -h", "fuse -h", "burst -h", "demo -h"):
    assert main(words.split()) == 0
assert "torch" not in sys.modules
"""
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert out.startswith(f"lowlight {__version__}\n")
    assert all(name in out for name in METHODS)


@pytest.mark.parametrize("name", METHODS)
def test_help_explains_each_setting_of_the_chosen_method(lowlight, name):
    command = "enhance" if name in SINGLE_IMAGE_METHODS else "fuse"
    status, out, _ = lowlight(f"{command} --method {name} --help")
    assert (status, out) == lowlight(f"{command} -h --method={name}")[:2]
    entries = re.findall(r"^  (\w+)=\S+\n {6}\S", out.partition(f"settings of {name}")[2], re.M)
    keywords = set(inspect.signature(getattr(functional, name)).parameters)
    inputs = {"image", "bracket", "first", "second", "under", "over", "mask"}
    assert set(entries) == keywords - inputs - {"denoiser", "validate_args"}
    assert "be a map" not in " ".join(out.split())


def test_help_quotes_the_docstring(lowlight):
    out = " ".join(lowlight("evaluate --method oagc --method bimef -h").out.split())
    assert "mu=0.5 How far the enhancement reaches into well-lit regions" in out
    assert "settings of oagc" in out


@pytest.mark.parametrize(
    ("text", "value"), [("16/255", 16 / 255), ("0.5 / 2", 0.25), ("1e-2", 0.01)]
)
def test_a_number_may_be_a_fraction(text, value):
    assert build_method("auto_enhance", [("black", text)], torch.device("cpu")).black == value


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
        ("enhance in -o out --set black=1/0", "expected a number"),
        ("enhance in -o out --set black=1/", "expected a number"),
        ("enhance in -o out --set black=1/2/3", "expected a number"),
        ("enhance in -o out --set mask=1", "no setting 'mask'"),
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
        ("burst in/a.png -o out.png", "two or more frames"),
        ("burst in -o in/a.png --overwrite", "also an input"),
        ("burst in/a.png in/b.png -o c.png --reference 2", "0 to 1"),
        ("burst in/a.png in/b.png -o c.png --method mertens_fusion", "invalid choice"),
        ("demo in/a.png --sweep gian", "no setting 'gian'"),
        ("demo in/a.png --sweep gain=2,999", "must lie in"),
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
