"""A program that imports the package anew without each private name, and compares its answers."""

import sys
from importlib import import_module
from pkgutil import resolve_name

import torch
from torch.testing import assert_close


def answers():
    """Every method's results and gradients, on the CPU's path and on an accelerator's."""
    methods = import_module("lowlight_torch._catalog").METHODS
    subject = import_module("tests.contract.subject")
    on_accelerator = import_module("tests.devices").as_on_an_accelerator
    image = import_module("tests.scenes").scene(2, 3, 9, 12, dtype=torch.float64)
    runs = [subject.Subject(name) for name in methods]
    runs += map(on_accelerator, runs[:])
    return [(run(image), subject.gradient(run, image)) for run in runs]


def import_without(name):
    """PyTorch may need the name itself, so it comes back once the package has looked for it."""
    for module in [x for x in sys.modules if x.startswith(("lowlight_torch", "tests."))]:
        del sys.modules[module]
    home, attribute = name.split(":")
    value = resolve_name(name)
    delattr(resolve_name(home), attribute)
    internals = import_module("lowlight_torch._runtime.torch_internals")
    setattr(resolve_name(home), attribute, value)
    assert not any(found is value for found in vars(internals).values())


if __name__ == "__main__":
    expected = answers()
    for name in sys.argv[1:]:
        import_without(name)
        assert_close(answers(), expected)
        print(name)
