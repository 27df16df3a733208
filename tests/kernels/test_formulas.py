"""One function is both the tensor ops and a kernel."""

import math

import pytest
import torch
from torch import Tensor
from torch.testing import assert_close

from lowlight_torch._kernels import SAME, chained, formula
from lowlight_torch._runtime import clamp, exp
from lowlight_torch.ops._statistics import image_max, image_mean
from lowlight_torch.ops.color import channels, joined, lightest
from tests.scenes import scene

pytestmark = pytest.mark.smoke

OFFSET = 0.25


def lifted(x: Tensor, by: Tensor = 2.0) -> Tensor:
    return x * by + OFFSET


@formula()
def blended(a: Tensor, b: Tensor, share: Tensor) -> Tensor:
    return torch.lerp(lifted(a), exp(b, rate=-math.pi), share)


@formula(1, 2, SAME)
def mixed(image: Tensor, gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    red, green, blue = channels(image, 3)
    return lightest(image), joined(blue - green, red * gain), clamp(image * gain, high=0.5)


@formula()
def angle(x: Tensor) -> Tensor:
    return torch.atan(x)


def check(function, *arguments, device, used):
    def given(dtype, device):
        return [x.to(device, dtype) if isinstance(x, Tensor) else x for x in arguments]

    found = function(*given(torch.float32, device))
    assert used == ["pixels.run"]
    used.clear()
    expected = function(*given(torch.float64, "cpu"))
    assert_close(found, expected, check_dtype=False, check_device=False, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    "shapes",
    [
        [(2, 3, 4, 5), (2, 1, 4, 5), (2, 1, 1, 1)],
        [(2, 1, 3, 4, 1), (3, 1, 1, 5), ()],
        [(1, 1, 7, 1), (1, 1, 7, 1), (7, 1)],
        [(2, 5, 3, 4), (5, 1, 1), (4,)],
        [(6,), (), (1,)],
        [(), (), ()],
    ],
)
def test_arguments_broadcast(shapes, device, used):
    torch.manual_seed(0)
    check(blended, *map(torch.rand, shapes), device=device, used=used)


@formula(1, 3, per_image=True)
def summed_up(image: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    return image_max(lightest(image) - image_mean(weight)), image_mean(image * weight)


def test_a_formula_may_sum_up_each_image_of_1024_pixels(device, used):
    check(summed_up, scene(2, 3, 32, 32), scene(2, 1, 32, 32, seed=1), device=device, used=used)
    other = scene(2, 3, 5, 7).to(device), scene(2, 1, 5, 7).to(device)
    assert_close(summed_up(*other), summed_up.__wrapped__(*other))


def test_numbers_channels_and_several_results(device, used):
    check(mixed, scene(2, 3, 4, 5), 1.5, device=device, used=used)
    check(mixed, scene(2, 3, 4, 5), scene(2, 1, 4, 5, seed=1), device=device, used=used)


def test_views_are_read_where_they_lie(device, used):
    whole = scene(2, 4, 9, 11).to(device)
    views = whole[:, 1:, 1::2, 3:8], whole[1:, :1, 5:, :5].expand(2, 3, 4, 5), whole[:, 0, :5, :4]
    views = *views[:2], views[2].mT[:, None]
    assert_close(blended(*views), blended.__wrapped__(*views))
    assert used == ["pixels.run"]


def test_keywords_and_a_chain(device, used):
    x = scene(3, 4, 5).to(device)
    assert_close(blended(x, share=0.3, b=x / 2), blended.__wrapped__(x, x / 2, 0.3))
    assert_close(chained(angle, blended, x, x / 2, 0.3), blended.__wrapped__(x.atan(), x / 2, 0.3))
    assert used == ["pixels.run"] * 2
    with pytest.raises(TypeError, match="unexpected keyword"):
        blended(x, x, part=0.3)


def test_the_arctangent_holds_at_every_scale(device, used):
    x = torch.logspace(-6, 4, 500)
    check(angle, torch.cat([-x, x, x[:1] * 0]), device=device, used=used)


def test_nan_passes_through_a_clamp(device):
    assert mixed(torch.full((3, 1, 1), math.nan, device=device), 1.0)[2].isnan().all()


def test_a_gradient_takes_the_tensor_ops(device, used):
    x = scene(3, 4, 5).to(device).requires_grad_()
    assert_close(torch.autograd.grad(angle(x).sum(), x)[0], 1 / (1 + x.square()))
    assert used == []


def test_shapes_that_do_not_broadcast_get_pytorchs_error(device):
    with pytest.raises(RuntimeError, match="must match the size"):
        blended(torch.rand(3, 4, 5, device=device), torch.rand(2, 4, 5, device=device), 0.5)


def with_a_method(x):
    return x.sqrt()


def with_a_power(x):
    return x**2


def with_a_remainder(x):
    return x % 2  # Triton's has the sign of x.


def with_a_slice(x):
    return x[..., :1]


def with_a_branch(x):
    if OFFSET:
        return x
    return -x


def with_a_builtin(x):
    return x * max(1, 2)


def with_a_changed_argument(x):
    x += 1
    return x


def with_no_word(x):
    return torch.erf(x)


def with_a_bad_helper(x):
    return with_a_power(x)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (with_a_method, "`x.sqrt` in with_a_method"),
        (with_a_power, r"`x \*\* 2` in with_a_power"),
        (with_a_remainder, "`x % 2`"),
        (with_a_slice, "in with_a_slice.*use the functions .*clamp"),
        (with_a_branch, "`if OFFSET:`"),
        (with_a_builtin, "`max`"),
        (with_a_changed_argument, "changes no argument"),
        (with_no_word, "cannot call erf"),
        (with_a_bad_helper, "in with_a_power"),
    ],
)
def test_what_triton_cannot_read_gets_a_clear_error(function, message, device):
    with pytest.raises(TypeError, match=message):
        formula()(function)(torch.rand(3, 4, 5, device=device))


@pytest.mark.usefixtures("interpreter")
def test_no_word_has_two_meanings():
    from lowlight_torch._kernels import cell_words, words

    assert not words.WORDS.keys() & cell_words.WORDS.keys()
