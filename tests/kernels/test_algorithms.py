"""Each kernel gives what its definition gives in float64, and so does its gradient."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import lowlight_torch as ll
from lowlight_torch import ops
from tests.contract.subject import gradient
from tests.kernels import cases
from tests.kernels.cases import solved
from tests.kernels.frame_cases import FRAME_CASES
from tests.scenes import scene

pytestmark = pytest.mark.usefixtures("_poisoned_memory")

CASES = cases.CASES | FRAME_CASES
SIZES = [(1, 1), (1, 6), (5, 1), (2, 3), (3, 4), (7, 10)]


def planes(size):
    return scene(2, *size, dtype=torch.float64).sqrt()


def assert_agrees(found, expected, tolerance):
    assert found.shape == expected.shape
    assert (found.cpu() - expected).abs().max() <= tolerance * max(expected.abs().max(), 1)


def check(case, size, device, used):
    x = planes(size)
    expected = case.call(x)
    assert used == []
    assert_agrees(case.call(x.to(device, torch.float32)), expected, case.tolerance)
    assert case.kernel in used
    if case.gradient:
        found = gradient(case.call, x.to(device, torch.float32))
        assert f"{case.kernel}_{case.gradient}" in used
        assert_agrees(found, gradient(case.call, x), 5 * case.tolerance)
    used.clear()


def test_every_kernel_has_a_case():
    source = "".join(path.read_text() for path in Path(ll.__file__).parent.rglob("*.py"))
    marked = set(re.findall(r'@kernel\(\s*"([\w.]+)"', source))
    assert marked == {case.kernel for case in CASES.values()} - {"pixels.run"}


@pytest.mark.parametrize("name", CASES)
def test_odd_tiny_and_thin_planes(name, device, used):
    for size in SIZES:
        if min(size) >= CASES[name].least:
            check(CASES[name], size, device, used)


@pytest.mark.usefixtures("_many_programs")
@pytest.mark.parametrize("name", CASES)
def test_planes_that_take_many_programs(name, device, used):
    is_search = name in ("ratio", "gamma")
    size = (18, 13) if device == "cpu" or is_search else (203, 417)
    check(CASES[name], [max(side, CASES[name].least) for side in size], device, used)


@pytest.mark.parametrize(
    "name",
    ["clahe", "counts", "gamma", "matrix", "quiet blocks", "shares", "statistics", *FRAME_CASES],
)
def test_planes_of_more_than_one_block(name, device, used):
    check(CASES[name], (67, 131), device, used)


@pytest.mark.parametrize("name", CASES)
def test_strides_change_nothing(name, device):
    x = planes([max(side, CASES[name].least) for side in (7, 8)]).to(device, torch.float32)
    strided = F.pad(x, (1, 2, 0, 1)).mT.contiguous().mT[..., :-1, 1:-2]
    torch.testing.assert_close(CASES[name].call(strided), CASES[name].call(x))


def test_the_solves_gradient_is_a_second_solve(device, used):
    x = planes((4, 5))[:1]
    found = gradient(lambda x: solved(x, 3), x.to(device, torch.float32))
    assert used.count("solver.solve") == 2
    assert_agrees(found, gradient(lambda x: solved(x, 3), x), 1e-4)


def dense_solution(target, horizontal, vertical):
    index = np.arange(target.numel()).reshape(target.shape)
    matrix = np.eye(target.numel())
    for a, b, links in (
        (index[:, :-1], index[:, 1:], horizontal),
        (index[:-1], index[1:], vertical),
    ):
        for i, j, link in zip(a.flat, b.flat, links.flatten().tolist(), strict=True):
            matrix[[i, j, i, j], [i, j, j, i]] += link, link, -link, -link
    return torch.tensor(np.linalg.solve(matrix, target.flatten().numpy())).view(target.shape)


def test_each_plane_of_a_solve_stops_on_its_own_residual(device):
    """One plane is hard, one is solved by its first step, and one holds nothing or NaN."""
    generator = torch.Generator().manual_seed(0)
    target = torch.rand(4, 4, 7, generator=generator)
    links = 10 ** (5 * torch.rand(2, 4, 4, 7, generator=generator))
    links[:, 1], target[2], target[3, 1, 1] = 0, 0, torch.nan
    problem = [x.to(device) for x in (target, links[0, ..., 1:], links[1, :, 1:])]
    together = ops.solve_illumination(*problem)
    for plane in range(3):
        assert_agrees(together[plane], dense_solution(*(x[plane].cpu() for x in problem)), 5e-4)
    assert together[3].isnan().all()
    first = [x[0] for x in problem]
    assert torch.equal(ops.solve_illumination(*first), together[0])
    assert (ops.solve_illumination(*first, 1) - together[0]).abs().max() > 5e-3


def test_resizing_places_the_pixels_of_a_long_line_exactly(device):
    ramp = torch.arange(9001.0, device=device).expand(1, 9001) % 2
    expected = F.interpolate(
        ramp.cpu().double()[None, None], (1, 7000), mode="bicubic", antialias=True
    )
    assert_agrees(ops.resize(ramp, (1, 7000)), expected[0, 0], 2e-6)
