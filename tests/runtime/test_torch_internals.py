"""The private names of PyTorch: each is still there, and no eager call needs it."""

import re
import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name

import pytest

from lowlight_torch._runtime import torch_internals

pytestmark = pytest.mark.smoke

NAMES = re.findall(r'_find\("(.+?)"\)', Path(torch_internals.__file__).read_text())


@pytest.mark.parametrize("name", NAMES)
def test_torch_still_has_the_name(name):
    """If not, calls are right but slower: find what replaced it in `torch_internals.py`."""
    assert resolve_name(name) is not None


def test_eager_calls_give_the_same_without_each_name():
    command = [sys.executable, "-m", "tests.runtime.without_private_names", *NAMES]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert printed.split() == NAMES != []
