from typing import NamedTuple

import pytest
from torch import nn

from lowlight_torch._catalog import Entry
from lowlight_torch.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    errors: list[str]


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def lowlight(capfd):
    """Runs the command in this process. The first argument is split at spaces."""

    def run(words, *more):
        capfd.readouterr()
        status = main([*words.split(), *map(str, more)])
        out, errors = capfd.readouterr()
        return Outcome(status, out, errors.splitlines())

    return run


@pytest.fixture
def use_method(monkeypatch):
    """Puts a function in the place of every method, to watch or disturb the command's calls."""

    def use(function):
        class Method(nn.Module):
            def __init__(self, *, validate_args=True):
                super().__init__()

            def forward(self, image):
                return function(image)

        monkeypatch.setattr(Entry, "load", lambda _: Method)

    return use
