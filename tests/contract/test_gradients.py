import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import lowlight_torch as ll
from lowlight_torch._contract.images import clamp_result
from tests.contract.subject import gradient, relative_error
from tests.scenes import photo, scene

TIGHT = {"eps": 1e-7, "atol": 1e-6, "rtol": 1e-4}


def problem(method, estimated):
    """Random projections of the result, as a function of every setting and of steps in the image.

    `estimated` says whether the settings that the method can estimate are given too.
    """
    torch.manual_seed(0)
    settings = method.per_image(1, torch.float64, estimated)
    image = scene(2, 3, 16, 17, dtype=torch.float64)
    directions, projections = torch.randn(2, 2, *image.shape, dtype=torch.float64) / 10

    def projected(steps, *values):
        moved = image + torch.tensordot(steps, directions, 1)
        result = method(moved, **dict(zip(settings, values, strict=True)))
        return (result * projections).flatten(1).sum(1)

    inputs = (torch.zeros(2, dtype=torch.float64), *settings.values())
    return projected, [x.requires_grad_() for x in inputs]


@pytest.mark.parametrize("given", [False, True], ids=["searched", "given"])
def test_gradcheck(method, given):
    assert gradcheck(*problem(method, given), **TIGHT)


def test_second_derivatives(method):
    assert gradgradcheck(*problem(method, False), eps=1e-7)


@pytest.mark.parametrize(
    ("module", "key", "scale", "low", "high"),
    [(ll.OAGC(), "gamma", 1, 0.2, 5), (ll.VirtualExposure(), "exposure", 0.5, 6, 12)],
)
def test_searches_have_implicit_derivatives_inside_their_interval(module, key, scale, low, high):
    def estimate(image):
        return module.estimate(image)[key]

    torch.manual_seed(0)
    image = (scene(1, 3, 4, 5, dtype=torch.float64) * scale).requires_grad_()
    assert low + 0.01 < estimate(image) < high - 0.01
    assert gradcheck(estimate, image, **TIGHT)
    assert gradgradcheck(estimate, image)
    at_an_end = estimate(image / 40)
    assert at_an_end.item() in (pytest.approx(low), pytest.approx(high))
    assert torch.autograd.grad(at_an_end, image)[0].eq(0).all()


def hard_images():
    flat = [torch.full((3, 48, 64), value) for value in (0.0, 1e-7, 0.5, 1.0)]
    faint = torch.rand(3, 48, 64, generator=torch.Generator().manual_seed(0)) * 1e-7
    letterboxed = photo("rocket", 9)[:, :48, :64].clone()
    letterboxed[:, :10] = letterboxed[:, -10:] = 0
    return torch.stack([*flat, faint, letterboxed, (letterboxed * 20).round() / 255])


def test_gradients_are_moderate_on_hard_images(method):
    inputs = [x.requires_grad_() for x in method.arguments(hard_images())]
    for part in torch.autograd.grad(method.function(*inputs).sum(), inputs):
        assert part.abs().max() < 1e4


def test_rounding_does_not_decide_the_gradient_of_a_photo(method):
    """In 8-bit photos many Laplacians are zero but for rounding, whose sign must not count."""
    levels = (photo("rocket", 6)[:, :45, :64] * 150).round()
    single, double = (gradient(method, x / 255) for x in (levels, levels.double()))
    assert relative_error(single, double) < 0.05


def test_black_pixels_get_a_gradient(method):
    image = scene(3, 19, 22)
    image[:, 9, 9] = 0
    checked = gradient(method, image)
    assert checked[:, 9, 9].abs().min() > 0
    assert torch.equal(gradient(lambda x: method(x, validate_args=False), image), checked)


def test_a_setting_at_the_end_of_its_range_can_still_be_learned():
    image, strength = scene(3, 19, 22), torch.zeros((), requires_grad=True)
    ll.functional.bimef(image, strength=strength).sum().backward()
    assert_close(strength.grad, (ll.functional.bimef(image) - image).sum())


def test_the_result_does_not_depend_on_the_mode(method):
    image = scene(2, 3, 19, 22)
    with torch.inference_mode():
        inferred = method(image)
    assert torch.equal(method(image.requires_grad_()), inferred)


def test_deterministic_mode(method):
    image = scene(2, 3, 19, 22)
    expected = gradient(method, image)
    torch.use_deterministic_algorithms(True)
    try:
        assert relative_error(gradient(method, image), expected) < 1e-5
    finally:
        torch.use_deterministic_algorithms(False)


def test_activation_checkpointing(method):
    image = scene(2, 3, 19, 22)
    recomputed = gradient(lambda x: checkpoint(method, x, use_reentrant=False), image)
    assert torch.equal(recomputed, gradient(method, image))


def test_func_transforms(method):
    def loss(x):
        return method(x).square().sum()

    images = scene(2, 3, 19, 22, dtype=torch.float64)
    assert_close(torch.vmap(method)(images), method(images))
    tracked = images.clone().requires_grad_()
    (expected,) = torch.autograd.grad(loss(tracked), tracked)
    assert_close(torch.func.grad(loss)(images), expected)
    assert_close(torch.vmap(torch.func.grad(loss))(images), expected)
    assert_close(torch.autograd.grad(torch.vmap(loss)(tracked).sum(), tracked)[0], expected)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is:")
def test_forward_mode_agrees_with_the_backward_pass(method):
    image, direction = (scene(3, 19, 22, seed=seed, dtype=torch.float64) for seed in (0, 1))
    weights = torch.rand(3, 19, 22, generator=torch.Generator().manual_seed(0))  # `gradient`'s
    expected = (gradient(method, image) * direction).sum()
    with forward_ad.dual_level():
        dual = forward_ad.unpack_dual(method(forward_ad.make_dual(image, direction))).tangent
    for tangent in (dual, torch.func.jvp(method, (image,), (direction,))[1]):
        assert_close((tangent * weights).sum(), expected)


def test_vmap_over_settings_alone(method):
    image, settings = scene(3, 19, 22, dtype=torch.float64), method.per_image(2, torch.float64)
    mapped = torch.vmap(lambda settings: method(image, **settings))(settings)
    assert_close(mapped, method(image.expand(2, -1, -1, -1), **settings))


def test_rounding_does_not_decide_whether_a_clipped_result_has_a_gradient():
    """A blend around black undershoots by every small amount, in steps of about 2^-25."""
    result = (torch.arange(100) * -(2**-25)).requires_grad_()
    clamped = clamp_result(result)
    (passed,) = torch.autograd.grad(clamped.sum(), result)
    assert clamped.eq(0).all()
    assert passed[result > -8e-7].eq(1).all()
    assert passed[result < -1.2e-6].eq(0).all()
    assert passed.diff().abs().max() < 0.15
