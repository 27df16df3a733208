import pytest
import torch

from lowlight_torch import ops

CENTRES = torch.tensor([-9.0, 2.3, 3.1, 4.4, 5.9, 20.0], dtype=torch.float64)


def lopsided(x):
    return (x - CENTRES).exp() - 1.3 * (x - CENTRES)


def grid_minimum(low, high):
    grid = torch.linspace(low, high, 20001, dtype=torch.float64)
    return grid[lopsided(grid[:, None]).argmin(0)]


@pytest.mark.parametrize(("low", "high"), [(2.0, 7.0), (-12.0, -3.0), (3.0, 4.0)])
def test_golden_section_finds_the_grid_minimum(low, high):
    found = ops.golden_section_search(lopsided, torch.full_like(CENTRES, low), high)
    torch.testing.assert_close(found, grid_minimum(low, high), atol=4e-4 * (high - low), rtol=0)


@pytest.mark.parametrize(("low", "high"), [(2.0, 7.0), (3.0, 4.0)])
def test_descent_finds_the_grid_minimum(low, high):
    start = torch.full_like(CENTRES, (low + high) / 2)
    found = ops.secant_descent(lambda x: (x - CENTRES).exp() - 1.3, start, low, high, steps=12)
    torch.testing.assert_close(found, grid_minimum(low, high), atol=1e-3, rtol=0)


def test_descent_stays_on_a_plateau():
    start = torch.tensor([3.0])
    assert ops.secant_descent(torch.zeros_like, start, 2.0, 7.0) == start
