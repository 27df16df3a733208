import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import lowlight_torch as ll
from lowlight_torch import ops
from lowlight_torch.ops import _multigrid, illumination
from tests import reference
from tests.scenes import photo, scene


def system(*shape, dtype=torch.float64):
    target = scene(*shape, dtype=dtype)
    return target, *(links / 2 for links in ops.illumination_links(target))


@pytest.mark.parametrize("size", [(2, 2), (2, 9), (37, 50), (64, 33)])
def test_the_solve_equals_a_direct_one(size):
    problem = system(2, *size)
    for solved, *planes in zip(ops.solve_illumination(*problem), *problem, strict=True):
        np.testing.assert_allclose(solved, reference.solve(*(p.numpy() for p in planes)), atol=1e-8)


@pytest.mark.parametrize("size", [(1, 300), (257, 1), (3, 200), (50, 71)])
@pytest.mark.parametrize("cut", [0, 0.02])
def test_float32_converges_on_links_that_span_six_orders_or_are_cut(size, cut):
    torch.manual_seed(0)
    target = torch.rand(size)
    orders = 6 * ops.resize(torch.rand(2, 9, 9), size).clamp(0, 1) - torch.rand(2, *size)
    links = 10**orders * (torch.rand(2, *size) >= cut)
    problem = target, links[0, :, 1:], links[1, 1:]
    expected = reference.solve(*(x.double().numpy() for x in problem))
    np.testing.assert_allclose(ops.solve_illumination(*problem, 200), expected, atol=1e-3)


def test_the_preconditioner_is_symmetric_and_positive_and_keeps_flat_planes():
    torch.manual_seed(0)
    right, down = 10 ** (5 * torch.rand(2, 1, 1, 1, 7, 10, dtype=torch.float64))
    right[..., -1] = down[..., -1, :] = 0
    for halvings in (1, 4):
        grids, mass = _multigrid.hierarchy(_multigrid.four_links(right, down), halvings)
        units = torch.eye(70, dtype=torch.float64).view(70, 1, 1, 7, 10)
        matrix = _multigrid.precondition(units, grids, mass).reshape(70, 70)
        torch.testing.assert_close(matrix, matrix.T)
        torch.testing.assert_close(matrix.sum(1), torch.ones_like(matrix[0]))
        assert torch.linalg.eigvalsh(matrix).min() > 0


def test_the_map_equals_the_reference():
    x = photo("rocket", 5).double()
    expected = reference.illumination(reference.to_array(x))
    np.testing.assert_allclose(ops.estimate_illumination(x)[0], expected, atol=1e-5)


def test_the_residual_is_per_plane_and_falls():
    problem = system(3, 40, 40)
    few, more, most = (
        ops.illumination_residual(ops.solve_illumination(*problem, n), *problem) for n in (2, 8, 40)
    )
    assert few.shape == (3,)
    assert (more < few / 10).all()
    assert (most < 1e-9).all()
    assert ops.illumination_residual(problem[0] * 0, *problem).tolist() == [1, 1, 1]


@pytest.mark.parametrize("size", [(1, 1), (1, 7), (12, 9)])
def test_the_solve_stays_put_long_after_converging(size):
    target, *links = system(4, *size, dtype=torch.float32)
    target[1], target[2], target[3] = 0, 0.5, target[3] * 1e-30
    settled, late = (ops.solve_illumination(target, *links, n) for n in (30, 300))
    torch.testing.assert_close(late, settled, atol=0, rtol=1e-4)
    assert late[3].min() > 1e-33


def test_implicit_derivatives():
    problem = [x.requires_grad_() for x in system(1, 5, 6)]
    assert gradcheck(ops.solve_illumination, problem, fast_mode=True)
    assert gradgradcheck(ops.solve_illumination, problem, fast_mode=True)


def test_backward_stores_no_iteration():
    def saved(iterations):
        sizes, problem = [], [x.requires_grad_() for x in system(1, 16, 16)]
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            ops.solve_illumination(*problem, iterations)
        return sum(sizes)

    assert saved(2) == saved(20) == 16 * 16 + 2 * 16 * 15


def test_links_of_the_wrong_size_are_refused():
    target, horizontal, vertical = system(1, 5, 6)
    with pytest.raises(ValueError, match="5x5 horizontal"):
        ops.solve_illumination(target, vertical, horizontal)


def lamps(height, width):
    """Small lights on a black ground with grain, which ties its pixels very unevenly."""
    generator = torch.Generator().manual_seed(0)
    glow = ops.resize(torch.rand(1, height // 4, width // 4, generator=generator), (height, width))
    grain = torch.rand(3, height, width, generator=generator) / 100
    return ((glow.clamp(0, 1) ** 12 + grain).clamp(0, 1) * 255).round() / 255


@pytest.mark.parametrize(
    ("name", "settings", "count"), [("lime", {}, 25), ("bimef", {"ratio": 6}, 6)]
)
def test_by_default_every_pixel_is_within_two_levels_of_a_direct_solve(name, settings, count):
    image, method = lamps(200, 260), getattr(ll.functional, name)
    exact = reference.to_tensor(getattr(reference, name)(reference.to_array(image), **settings))
    assert (method(image, **settings) - exact).abs().max() < 2 / 255
    assert (method(image, iterations=count, **settings) - exact).abs().max() > 2 / 255


def test_each_plane_stops_alone_and_a_flat_one_soon(monkeypatch):
    steps, precondition = [], illumination.precondition
    monkeypatch.setattr(
        illumination, "precondition", lambda *x, **y: steps.append(1) or precondition(*x, **y)
    )
    images, counts = [lamps(64, 80), scene(3, 64, 80), torch.full((3, 64, 80), 0.2)], []
    together = ll.functional.lime(torch.stack(images))
    for image, in_batch in zip(images, together, strict=True):
        steps.clear()
        torch.testing.assert_close(ll.functional.lime(image), in_batch, atol=1e-5, rtol=0)
        counts.append(len(steps))
    assert counts[0] > counts[1] >= 25 > 2 * counts[2]
