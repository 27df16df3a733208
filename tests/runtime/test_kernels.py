"""Each back end's kernel of a stencil equals its definition, forward and backward."""

from inspect import isfunction

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import lowlight_torch.functional  # noqa: F401  (defines every stencil)
from lowlight_torch._runtime.stencils import KERNELS, cpu, exported, fused, fused_cpu
from lowlight_torch.ops.multigrid import AROUND


def planes(*shape):
    return torch.rand(*shape, dtype=torch.float64, requires_grad=True)


# For each stencil, from a height and a width to lists of arguments.
ARGUMENTS = {
    "block_means": lambda h, w: [
        (planes(2, h, w), side) for side in (1, 2, 3) if side <= min(h, w)
    ],
    "box_mean": lambda h, w: [(planes(2, h, w), radius) for radius in (0, 1, 4, 15)],
    "channel_squares": lambda h, w: [(planes(2, channels, h, w),) for channels in (1, 2, 3)],
    "channel_variance": lambda h, w: [(planes(2, 3, h, w),)],
    "dilate": lambda h, w: [(planes(2, h, w), radius) for radius in (0, 1, 3, 5)],
    "in_cells": lambda h, w: [(planes(2, 2, 2, 2 * h, 2 * w), place) for place in ((0, 1), (1, 1))],
    "joined": lambda h, w: [tuple(planes(2, 1, h, w) for _ in range(n)) for n in (1, 3)],
    "laplacian": lambda h, w: [(planes(2, h, w),)],
    "linked_sum": lambda h, w: [(planes(2, 2, 2, h, w), planes(2, 2, 2, h, w))],
    "mix_channels": lambda h, w: [
        (planes(2, 3, h, w), matrix) for matrix in (((1, 2, 3),), ((0, 1, -1), (0.5, 0, 0)))
    ],
    "neighbours": lambda h, w: [(planes(2, 1, 1, h, w), AROUND)],
    "with_diagonal": lambda h, w: [
        (planes(2, 2 * h, 2 * w).detach(), planes(2, h, w), planes(2, h, w))
    ],
    "weighted_sum": lambda h, w: [(planes(n, 3, h, w), planes(n, 1, h, w)) for n in (0, 1, 3)],
}
# Stages are compiled only for images that are larger than the stencils.
SIZES = {"fused cpu": [(6, 6), (7, 10), (12, 9)], "cpu": [(1, 1), (1, 5), (2, 3), (7, 10), (12, 9)]}
BACK_ENDS = (".cpu", ".exported", ".fused", ".fused_cpu")
HELPERS = {"block_spread", "mirrored_symmetric", "pyramid_step", "run_sums", "window_shares"}
OTHER_KERNELS = [
    (name, back_end)
    for name, kernels in KERNELS.items()
    for back_end in ("cpu", "fused", "fused cpu", "export")
    if kernels[back_end] is not kernels["accelerator"]
]


def test_every_stencil_has_arguments_here_and_every_kernel_a_stencil():
    functions = [x for module in (cpu, exported, fused, fused_cpu) for x in vars(module).values()]
    own = {x.__name__ for x in functions if isfunction(x) and x.__module__.endswith(BACK_ENDS)}
    assert set(ARGUMENTS) == set(KERNELS) >= {name for name in own if name[0] != "_"} - HELPERS


@pytest.mark.parametrize(("name", "back_end"), OTHER_KERNELS)
def test_a_kernel_equals_the_definition(name, back_end):
    torch.manual_seed(0)
    for size in SIZES.get(back_end, SIZES["cpu"]):
        for arguments in ARGUMENTS[name](*size):
            inputs = [x for x in arguments if isinstance(x, torch.Tensor) and x.requires_grad]
            results = [KERNELS[name][key](*arguments) for key in (back_end, "accelerator")]
            assert_close(*results)
            with torch.no_grad():
                assert_close(KERNELS[name][back_end](*arguments), results[1])
            weights = torch.rand_like(results[0])
            assert_close(*(torch.autograd.grad(x, inputs, weights) for x in results))


@pytest.mark.parametrize("name", KERNELS)
def test_a_definition_has_the_gradient_of_finite_differences(name):
    torch.manual_seed(0)
    for arguments in (*ARGUMENTS[name](2, 3), *ARGUMENTS[name](7, 6)):
        assert gradcheck(KERNELS[name]["accelerator"], arguments, fast_mode=True)
