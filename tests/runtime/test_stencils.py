"""Each back end's form of a stencil equals its definition, forward and backward."""

from inspect import isfunction

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import lowlight_torch.functional  # noqa: F401  (defines every stencil)
from lowlight_torch._runtime.stencils import FORMS, cpu, exported
from lowlight_torch.ops._multigrid import AROUND


def planes(*shape):
    return torch.rand(*shape, dtype=torch.float64, requires_grad=True)


# For each stencil, from a height and a width to lists of arguments.
ARGUMENTS = {
    "block_means": lambda h, w: [
        (planes(2, h, w), side) for side in (1, 2, 3) if side <= min(h, w)
    ],
    "box_mean": lambda h, w: [(planes(2, h, w), radius) for radius in (0, 1, 4, 15)],
    "channel_squares": lambda h, w: [(planes(2, channels, h, w),) for channels in (1, 2, 3)],
    "dilate": lambda h, w: [(planes(2, h, w), radius) for radius in (0, 1, 3, 5)],
    "in_cells": lambda h, w: [(planes(2, 2, 2, 2 * h, 2 * w), place) for place in ((0, 1), (1, 1))],
    "laplacian": lambda h, w: [(planes(2, h, w),)],
    "linked_sum": lambda h, w: [
        # The CPU's own form starts at 100,000 links.
        (planes(n, 2, 2, h, w), planes(n, 2, 2, h, w))
        for n in ((2, 250) if (h, w) == (12, 9) else (2,))
    ],
    "neighbours": lambda h, w: [(planes(2, 1, 1, h, w), AROUND)],
    "with_diagonal": lambda h, w: [
        (planes(2, 2 * h, 2 * w).detach(), planes(2, h, w), planes(2, h, w))
    ],
    "weighted_sum": lambda h, w: [(planes(n, 3, h, w), planes(n, 1, h, w)) for n in (0, 1, 3)],
}
SIZES = [(1, 1), (1, 5), (2, 3), (7, 10), (12, 9)]
OTHER_FORMS = [
    (name, back_end)
    for name, forms in FORMS.items()
    for back_end in ("cpu", "fused", "export")
    if forms[back_end] is not forms["accelerator"]
]


def test_every_stencil_has_arguments_here_and_every_form_a_stencil():
    modules = cpu, exported
    own = {
        name
        for module in modules
        for name, x in vars(module).items()
        if isfunction(x) and x.__module__ == module.__name__ and name[0] != "_"
    }
    assert set(ARGUMENTS) == set(FORMS) >= own


@pytest.mark.parametrize(("name", "back_end"), OTHER_FORMS)
def test_a_form_equals_the_definition(name, back_end):
    torch.manual_seed(0)
    for size in SIZES:
        for arguments in ARGUMENTS[name](*size):
            inputs = [x for x in arguments if isinstance(x, torch.Tensor) and x.requires_grad]
            results = [FORMS[name][key](*arguments) for key in (back_end, "accelerator")]
            assert_close(*results)
            with torch.no_grad():
                assert_close(FORMS[name][back_end](*arguments), results[1])
            weights = torch.rand_like(results[0])
            assert_close(*(torch.autograd.grad(x, inputs, weights) for x in results))


@pytest.mark.parametrize("name", FORMS)
def test_a_definition_has_the_gradient_of_finite_differences(name):
    torch.manual_seed(0)
    for arguments in (*ARGUMENTS[name](2, 3), *ARGUMENTS[name](7, 6)):
        assert gradcheck(FORMS[name]["accelerator"], arguments, fast_mode=True)
