"""Settings that vary within an image."""

import cv2
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from tests.contract.subject import Subject
from tests.devices import use_narrow_strips
from tests.exporting import EXPORTERS
from tests.scenes import scene

MAPS = [(name, key) for name in METHODS for key, kind in Subject(name).ranges.items() if kind.local]
every_map = pytest.mark.parametrize(("name", "key"), MAPS)


def varying(name, key, *shape, dtype=torch.float64):
    spread = torch.rand(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
    return Subject(name).typical()[key] * (1 + spread / 4)


def test_these_settings_take_maps():
    assert set(MAPS) >= {
        *((name, "strength") for name in SINGLE_IMAGE_METHODS),
        ("auto_enhance", "gain"),
        ("auto_enhance", "noise"),
        ("bimef", "ratio"),
        ("lime", "gamma"),
        ("virtual_exposure", "exposure"),
        ("oagc", "gamma"),
        ("two_exposure_fusion", "gamma"),
    }


@every_map
@pytest.mark.parametrize("channels", [1, 3])
def test_a_constant_map_gives_what_the_number_does(name, key, channels):
    method, images = Subject(name), scene(2, 2, channels, 19, 22, dtype=torch.float64)
    number = torch.tensor(method.typical()[key], dtype=torch.float64, requires_grad=True)
    expected = method(images, **{key: number})
    slope = torch.autograd.grad(expected.sum(), number)
    own = channels if method.ranges[key].coloured else 1
    for shape in ((2, 2, 1, 19, 22), (1, 2, own, 1, 1), (1, 1, own, 3, 1), (2, 1, 1, 30, 2)):
        result = method(images, **{key: number.expand(shape)})
        assert_close(result, expected)
        assert_close(torch.autograd.grad(result.sum(), number), slope)


@every_map
def test_a_map_acts_where_it_lies(name, key):
    method, image = Subject(name), scene(3, 24, 160)
    low = method.typical()[key]
    settings = {"levels": 2} if "levels" in method.defaults else {}
    results = [method(image, **{key: value}, **settings) for value in (low / 2, low)]
    both = method(image, **{key: torch.tensor([[[0.5, 0.5, 1, 1]]]) * low}, **settings)
    for side, own, other in ((slice(40), *results), (slice(120, None), *results[::-1])):
        near, far = ((both - x)[..., side].abs().mean() for x in (own, other))
        assert near < far / 2  # Not zero: some fusions also weigh each exposure by its mean.


def test_a_map_is_enlarged_bilinearly_and_may_have_colour():
    image, coarse = scene(3, 19, 22), torch.rand(3, 4, 5)
    enlarged = torch.stack([torch.from_numpy(cv2.resize(x.numpy(), (22, 19))) for x in coarse])
    expected = image.lerp(ll.BIMEF()(image), enlarged)
    assert_close(ll.BIMEF(strength=coarse)(image), expected)


def test_a_gain_for_each_channel_brightens_each_by_its_own():
    grey = scene(1, 24, 24).expand(3, -1, -1) / 4
    result = ll.AutoEnhance(gain=torch.tensor([4.0, 2, 1]).view(3, 1, 1))(grey)
    red, green, _ = (result / grey).flatten(1).nanmedian(1).values
    assert red > 1.4 * green > 2
    assert_close(result[2], grey[2])


@every_map
def test_a_maps_gradient_is_that_of_finite_differences(name, key):
    method, image = Subject(name), scene(2, 3, 12, 13, dtype=torch.float64)
    coarse = varying(name, key, 2, 1, 2, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: method(image, **{key: x}), coarse, fast_mode=True)


@every_map
def test_strips_and_parts_of_a_batch_get_their_own_part_of_a_map(name, key, monkeypatch):
    method, images = Subject(name), scene(2, 3, 140, 20, dtype=torch.float64)
    maps = varying(name, key, 2, 1, 5, 3)
    alone = [method(image, **{key: x}) for image, x in zip(images, maps, strict=True)]
    use_narrow_strips(monkeypatch)
    assert_close(method(images, **{key: maps}), torch.stack(alone))


@every_map
def test_estimates_pass_a_map_back(name, key):
    method = Subject(name)
    layer, arguments = method.module(), method.arguments(scene(2, 3, 19, 22).double())
    given = {key: varying(name, key, 1, 1, 3, 3)}
    estimates = layer.estimate(*arguments, **given)
    assert_close(layer(*arguments, **given | estimates), layer(*arguments, **given))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ratio": torch.ones(2, 3, 4, 4)}, r"map shaped \(2, 1, h, w\)"),
        ({"strength": torch.ones(2, 2, 4, 4)}, r"map shaped \(2, 1 or 3, h, w\)"),
        ({"strength": torch.ones(3, 1, 4, 4)}, "got shape"),
        ({"strength": torch.ones(2, 1, 0, 4)}, "got shape"),
        ({"strength": torch.ones(1, 4, 4)}, "map shaped"),
        ({"mu": torch.ones(2, 1, 4, 4)}, r"one per image, shaped \(2,\); got"),
    ],
)
def test_other_shapes_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        ll.BIMEF()(scene(2, 3, 8, 8), **settings)


class Predicted(nn.Module):
    """A network that predicts a coarse map for a method."""

    def __init__(self, name, key):
        super().__init__()
        method = Subject(name)
        self.key, self.usual, self.arguments = key, method.typical()[key], method.arguments
        self.network, self.layer = nn.Conv2d(3, 1, 4, stride=4), method.module()

    def forward(self, image):
        values = self.usual * (1 + self.network(image).sigmoid() / 4)
        return self.layer(*self.arguments(image), **{self.key: values})


def quick_for(*quick):
    cases = [pytest.param(*case, marks=() if case in quick else pytest.mark.slow) for case in MAPS]
    return pytest.mark.parametrize(("name", "key"), cases)


@pytest.mark.usefixtures("quiet_tracers")
@quick_for(("auto_enhance", "gain"), ("virtual_exposure", "exposure"))
def test_a_predicted_map_compiles_and_trains(name, key):
    torch.compiler.reset()
    model = Predicted(name, key)
    compiled = torch.compile(model, dynamic=True, fullgraph=True, backend="aot_eager")
    for shape in ((2, 3, 20, 24), (3, 3, 33, 18)):
        results = [run(scene(*shape)) for run in (compiled, model)]
        assert_close(*results)
        assert_close(*(torch.autograd.grad(x.mean(), model.network.weight) for x in results))


@pytest.mark.slow
@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize(("name", "key"), [case for case in MAPS if case[1] != "strength"])
@torch.no_grad()
def test_a_map_reaches_compiled_stages(name, key):
    model, image = Predicted(name, key), scene(1, 3, 150, 170)
    assert_close(torch.compile(model, fullgraph=True)(image), model(image), atol=2e-3, rtol=0)


@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize("way", ["export", "onnx"])
@quick_for(("virtual_exposure", "exposure"))
def test_a_predicted_map_exports(name, key, way):
    model, image = Predicted(name, key).eval().requires_grad_(False), scene(2, 3, 8, 12)
    exported = EXPORTERS[way](model, (image,))
    assert_close(exported(image.flip(-1)), model(image.flip(-1)), atol=2e-3, rtol=0)
