"""A program that imports the package anew without each private name, and compares its answers."""

import pkgutil
import sys
from unittest.mock import patch

import torch
from torch.testing import assert_close


def answers():
    """Each method's results and gradients: on a CPU, and on an accelerator."""
    from lowlight_torch._catalog import METHODS
    from tests.contract.subject import Subject, gradient
    from tests.devices import as_on_an_accelerator
    from tests.scenes import scene

    image, runs = scene(2, 3, 9, 12, dtype=torch.float64), [Subject(name) for name in METHODS]
    runs += map(as_on_an_accelerator, runs[:])
    return [(run(image), gradient(run, image)) for run in runs]


def answers_without(name):
    """PyTorch needs most of the names itself, so only the package's look-up misses this one."""
    missed, resolve = [], pkgutil.resolve_name

    def resolve_others(wanted):
        if wanted == name:
            missed.append(name)
            raise AttributeError(name)
        return resolve(wanted)

    for module in [x for x in sys.modules if x.startswith(("lowlight_torch", "tests."))]:
        del sys.modules[module]
    with patch.object(pkgutil, "resolve_name", resolve_others):
        found = answers()
    assert missed
    return found


if __name__ == "__main__":
    expected = answers()
    for name in sys.argv[1:]:
        assert_close(answers_without(name), expected)
        print(name)
