"""Bad pixel values raise where they can be read, and give NaN where they cannot."""

import pytest
import torch
import torch.nn.functional as F
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch._contract.values import nan_if_refused, read_range
from tests.devices import Recorder
from tests.exporting import EXPORTERS
from tests.scenes import scene

pytestmark = pytest.mark.usefixtures("quiet_tracers")

WAYS = EXPORTERS | {
    "compile": lambda model, _: torch.compile(model, fullgraph=True, backend="aot_eager"),
    "vmap": lambda model, _: torch.vmap(model),
}


def mixed_batch(size=(16, 18)):
    """Two images that pass, and then five that do not."""
    dark = scene(7, 3, *size) / 4
    dark[1, 0, 0, :2] = torch.tensor([-0.5, 1.5])
    dark[2] *= 255
    dark[3] = (dark[3] - 0.45) / 0.225
    dark[4] -= 0.45
    dark[5, 1, 2, 3], dark[6, 1, 2, 3] = torch.nan, torch.inf
    return dark


def assert_only_the_refused_are_nan(result, expected):
    assert_close(result[:2], expected, atol=2e-3, rtol=0)
    assert result[2:].isnan().all()


def is_refused(image, **settings):
    try:
        ll.functional.brightening(image, **settings)
    except ValueError:
        return True
    return False


@pytest.mark.parametrize(
    "bad", [scene(3, 16, 16) / 8 - 0.5, 2 * (0.25 + scene(3, 16, 16) / 4) - 1], ids=["mean", "gan"]
)
def test_one_image_that_is_mostly_below_zero_is_refused(method, bad):
    assert bad.min() >= -0.5
    batch = torch.stack([*scene(4, 3, 16, 16), bad])
    with pytest.raises(ValueError, match=r"mostly below zero.*ll\.Normalized"):
        method.function(*method.repeated(batch))


def test_so_is_one_exposure_and_one_frame():
    good = scene(3, 16, 16)
    with pytest.raises(ValueError, match="mostly below zero"):
        ll.TwoExposureFusion()(good, good / 8 - 0.4)
    for layer in (ll.MertensFusion(), ll.Align(), ll.video.VideoEnhancer()):
        with pytest.raises(ValueError, match="mostly below zero"):
            layer(torch.stack([good, good, good / 8 - 0.4]))


@pytest.mark.parametrize("side", [1, 2, 8, 64])
def test_noise_on_black_passes(side):
    noise = torch.randn(500, 3, side, side, generator=torch.Generator().manual_seed(0))
    assert read_range([(0.08 * noise).clamp(min=-0.5)], None, True)[0] < 0


def test_ringing_and_rounding_pass():
    stars = F.interpolate((scene(1, 3, 12, 12) > 0.3).float(), (50, 50), mode="bicubic")
    assert stars.min() < -0.05
    assert not is_refused(stars)
    assert not is_refused(torch.full((3, 32, 32), -(2**-9)))


def test_under_a_mask_only_the_picture_counts():
    mask = torch.zeros(1, 32, 32, dtype=torch.bool)
    mask[:, :12, :12] = True
    good = scene(3, 32, 32) / 8
    images = torch.stack([good.where(mask, -0.4), (good - 0.4).where(mask, 0.5)])
    assert [is_refused(image, mask=mask) for image in images] == [False, True]
    result = torch.vmap(lambda image: ll.functional.brightening(image, mask=mask))(images)
    assert result.isnan().flatten(1).float().mean(1).tolist() == [0, 1]


def test_a_graph_refuses_exactly_what_is_refused_eagerly():
    generator = torch.Generator().manual_seed(0)
    offsets, spreads = torch.rand(2, 300, 1, 1, 1, generator=generator)
    images = (offsets - 0.4) / 3 + spreads**2 / 3 * torch.randn(300, 3, 9, 8, generator=generator)
    refused = [is_refused(image, levels=1) for image in images]
    assert 50 < sum(refused) < 250
    assert nan_if_refused(images).isnan().tolist() == refused


@pytest.mark.smoke
@pytest.mark.parametrize("way", WAYS)
def test_a_graph_gives_nan_for_each_image_that_would_be_refused(way):
    layer, images = ll.Brightening(levels=2).eval(), mixed_batch()
    graph = WAYS[way](layer, (scene(*images.shape),))
    assert_only_the_refused_are_nan(graph(images), layer(images[:2]))


def test_every_method_does_so(method):
    images, compiled = mixed_batch(), torch.compile(method.function, backend="eager")
    good = method.repeated(scene(*images.shape))
    given = method.repeated(images)
    if method.takes != "image":  # Only the last exposure is bad.
        given = (good[0], images) if method.takes == "pair" else ([good[0][0], images],)
    expected = method.function(*given, validate_args=False)
    assert_only_the_refused_are_nan(compiled(*given), expected[:2])
    assert compiled(*given, validate_args=False)[:5].isfinite().all()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ll.functional.align(torch.stack([x.nan_to_num().clamp(0, 1), x], -4)),
        lambda x: ll.functional.burst_merge(torch.stack([x, x], -4)),
        lambda x: ll.functional.darken(x, electrons=None, bits=8),
        lambda x: ll.functional.night(x, electrons=None),
        lambda x: ll.AutoEnhance().estimate(x)["gain"],
        lambda x: (step := ll.video.VideoEnhancer().stateless())(x, step.initial_state(x))[0],
    ],
    ids=["align", "burst_merge", "darken", "night", "estimate", "video"],
)
def test_so_does_all_else_that_checks_values(call):
    images = mixed_batch((32, 32))
    graph = make_fx(call, tracing_mode="fake")
    assert_only_the_refused_are_nan(graph(scene(*images.shape))(images), call(images[:2]))


@pytest.mark.parametrize("name", ll.metrics.__all__)
def test_so_does_every_metric(name):
    def score(image, other):
        others = {"entropy": [], "mef_ssim": [[other, other]]}.get(name, [other])
        return getattr(ll.metrics, name)(image, *others)

    images, others = mixed_batch((41, 42)), scene(7, 3, 41, 42, seed=1)
    compiled = torch.compile(score, backend="eager")
    assert_only_the_refused_are_nan(compiled(images, others), score(images[:2], others[:2]))
    assert name == "entropy" or compiled(others, images)[2:].isnan().all()


def test_a_refused_image_leaves_the_gradients_of_the_others():
    layer, images = ll.Brightening(levels=2), mixed_batch().requires_grad_()
    results = torch.vmap(layer)(images), layer(images[:2])
    mapped, eager = (torch.autograd.grad(x.square().sum(), images)[0] for x in results)
    assert_close(mapped[:2], eager[:2])


@pytest.mark.parametrize("overshoot", [0, 0.1])
def test_the_check_counts_pixels_only_if_some_are_below_zero(overshoot, monkeypatch):
    reads, tolist = [], torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda x: reads.append(x) or tolist(x))
    images = scene(5, 3, 8, 9) - overshoot / 2
    with Recorder() as recorder:
        read_range([images], None, True)
    assert len(reads) == (2 if overshoot else 1)
    assert overshoot or recorder.kernels == 2


def test_without_the_check_a_graph_holds_none_of_it():
    def code(**settings):
        layer = ll.Brightening(levels=1, **settings)
        return torch.export.export(layer, (scene(1, 3, 8, 9),)).graph_module.code

    assert "nan" in code()
    assert "nan" not in code(validate_args=False)
