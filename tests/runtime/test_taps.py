"""Each way to run a separable filter equals PyTorch's own operators, forward and backward."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from lowlight_torch import ops
from lowlight_torch._runtime import exact_product
from lowlight_torch._runtime.stencils import planes, taps
from tests.devices import Recorder, as_on_an_accelerator

FILTERS = {
    "blur": ops.binomial_blur,
    "down": ops.pyramid_down,
    "up": lambda x: ops.pyramid_up(x, [2 * size for size in x.shape[-2:]]),
    "up to odd": lambda x: ops.pyramid_up(x, [2 * size - 1 for size in x.shape[-2:]]),
}
SIZES = [(1, 1), (1, 5), (2, 3), (3, 2), (6, 6), (7, 10), (12, 9)]


def with_gradients(function, *inputs):
    inputs = [x.detach().requires_grad_() for x in inputs]
    result = function(*inputs)
    weights = torch.rand(result.shape, generator=torch.Generator().manual_seed(0)).to(result)
    return result, torch.autograd.grad(result, inputs, weights)


@pytest.fixture(params=["bags", "indices"])
def kernel(request, monkeypatch):
    """Gives a function that runs others by this kernel."""

    def by_kernel(function):
        def run(*arguments):
            with monkeypatch.context() as patch:
                if request.param != "bags":
                    patch.setattr(taps, "_suits_bags", lambda x: False)
                return with_gradients(function, *arguments)

        return run

    torch.manual_seed(0)
    return by_kernel


@pytest.mark.parametrize("name", FILTERS)
def test_the_pyramids_taps_equal_its_convolutions(name, kernel):
    for size in SIZES:
        x = torch.rand(2, 3, *size, dtype=torch.float64)
        expected = as_on_an_accelerator(with_gradients)(FILTERS[name], x)
        assert_close(kernel(FILTERS[name])(x), expected)


@pytest.mark.parametrize("target", [(1, 2), (3, 20), (7, 10), (31, 4), (64, 50)])
def test_bicubic_taps_equal_interpolate(target, kernel):
    for size in [*SIZES, (150, 41)]:
        x = torch.rand(2, 3, *size, dtype=torch.float64)
        expected = with_gradients(
            lambda x: F.interpolate(x, target, mode="bicubic", antialias=True), x
        )
        assert_close(kernel(lambda x: ops.resize(x, target))(x), expected)


@pytest.mark.parametrize(("side", "is_torchs"), [(100, True), (3, False)])
def test_an_accelerator_shrinks_far_without_the_kernel_that_would_overflow(side, is_torchs):
    x, size = torch.rand(1, 1, 200, 300), (side, side)
    with Recorder() as recorder:
        result = as_on_an_accelerator(ops.resize)(x, size)
    assert any("upsample" in name for name in recorder.names) == is_torchs
    assert_close(result, F.interpolate(x, size, mode="bicubic", antialias=True))


def test_the_exact_product_is_the_product(kernel):
    left = torch.rand(2, 1, 5, 9, dtype=torch.float64).triu().tril(1)
    left[1, 0, 2] = 0
    right = torch.rand(2, 3, 9, 4, dtype=torch.float64)
    result = kernel(exact_product)(left, right)
    assert_close(result, with_gradients(torch.matmul, left, right))


def test_a_tracers_mode_leaves_no_table_behind():
    x = torch.rand(3, 11, 23)
    with torch._subclasses.FakeTensorMode(allow_non_fake_inputs=True):
        ops.pyramid_down(x)
    assert_close(ops.pyramid_down(x), as_on_an_accelerator(ops.pyramid_down)(x))


def test_a_batch_too_large_to_index_is_taken_in_parts(monkeypatch):
    sizes, x = [], torch.rand(5, 3, 6, 8)

    def halved(part):
        sizes.append(len(part))
        return F.avg_pool2d(part, 2)

    monkeypatch.setattr(planes, "MOST_VALUES", 4 * 6 * 8)
    found = with_gradients(lambda x: planes.on_planes(x, halved), x)
    assert sizes == [4, 4, 4, 3]
    assert_close(found, with_gradients(lambda x: F.avg_pool2d(x, 2), x))


@pytest.mark.parametrize(
    ("rows", "new", "dtype"), [(300_000, 600_000, torch.float32), (250, 10, torch.float64)]
)
def test_resizing_avoids_the_operator_where_cudas_goes_wrong(rows, new, dtype):
    x = torch.linspace(0.2, 0.8, rows, dtype=dtype).view(1, 1, rows, 1)
    with Recorder() as recorder:
        found = ops.resize(x, (new, 1))
    assert not any("bicubic" in name for name in recorder.names)
    expected = F.interpolate(x.double().mT, (1, new), mode="bicubic", antialias=True).mT
    assert_close(found, expected.to(dtype))
