"""`Normalized` gives what undoing and redoing the normalisation by hand gives."""

import pickle

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torchvision.transforms.v2.functional import normalize

import lowlight_torch as ll
from tests.contract.subject import gradient, relative_error
from tests.contract.test_values import WAYS
from tests.devices import TRANSFERS, Recorder
from tests.scenes import scene

MEAN, STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


def normalised(images):
    return normalize(images, MEAN, STD)


def test_every_method(method):
    layer, arguments = method.module(), method.arguments(scene(2, 3, 16, 17, dtype=torch.float64))
    wrapped, given = ll.Normalized(layer, MEAN, STD), list(map(normalised, arguments))
    assert_close(wrapped(*given), normalised(layer(*arguments)))
    assert_close(wrapped.estimate(*given), layer.estimate(*arguments) if method.estimated else {})


def test_lists_masks_and_overrides():
    bracket, mask = list(scene(3, 3, 16, 17)), scene(1, 16, 17) > 0.05
    aligned = ll.Normalized(ll.Align(), MEAN, STD)([normalised(x) for x in bracket])
    assert_close(aligned, [normalised(x) for x in ll.Align()(bracket)])
    grey, settings = scene(1, 16, 17), {"mask": mask, "gain": 3.0}
    result = ll.Normalized(ll.Brightening(), 0.5, 0.5)((2 * grey - 1).where(mask, 7), **settings)
    assert_close(result, (2 * ll.Brightening()(grey, **settings) - 1).where(mask, 7))


def test_black_pixels_keep_their_gradient():
    image, layer = scene(3, 16, 17), ll.Brightening()
    image[:, 4:8] = 0
    wrapped = ll.Normalized(layer, torch.tensor(MEAN).view(1, 3, 1, 1), torch.tensor(STD))
    expected = gradient(lambda x: normalised(layer(x)), image)
    assert relative_error(gradient(lambda x: wrapped(normalised(x)), image), expected) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types_compute_in_float32(dtype):
    wrapped, images = ll.Normalized(ll.BIMEF(), MEAN, STD), normalised(scene(2, 3, 16, 17))
    images[0] = normalised(torch.zeros(3, 16, 17))
    expected = wrapped(images.to(dtype).float()).to(dtype)
    assert torch.equal(wrapped.to(dtype)(images.to(dtype)), expected)


def test_it_learns_and_survives_the_meta_device_and_pickling():
    with torch.device("meta"):
        wrapped = ll.Normalized(ll.BIMEF(mu=0.7), MEAN, STD).learn("mu")
    wrapped.to_empty(device="cpu").layer.reset_parameters()
    wrapped, images = pickle.loads(pickle.dumps(wrapped)), scene(2, 3, 16, 17)
    assert list(wrapped.state_dict()) == ["layer.mu"]
    assert wrapped.ranges == ll.BIMEF().ranges
    expected = normalised(ll.BIMEF(mu=0.7)(images))
    assert_close(wrapped(normalised(images)), expected, atol=1e-4, rtol=0)


def test_nothing_touches_the_host():
    with FakeTensorMode(allow_non_fake_inputs=True), Recorder() as recorder:
        ll.Normalized(nn.Identity(), MEAN, STD)(torch.empty(2, 3, 8, 9, device="meta"))
    assert (recorder.devices, recorder.faults) == ({"meta"}, set())
    assert not [name for name in recorder.names if name.startswith(TRANSFERS)]


@pytest.mark.smoke
@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize("way", [*WAYS, "dynamic", "fx"])
def test_graphs(way):
    model = nn.Sequential(ll.Normalized(ll.Brightening(levels=1), MEAN, STD)).eval()
    example, images = (normalised(scene(2, 3, 8, 9, seed=seed)) for seed in (0, 1))
    ways = WAYS | {
        "dynamic": lambda x, _: torch.compile(x, dynamic=True, fullgraph=True, backend="aot_eager"),
        "fx": lambda x, _: torch.fx.symbolic_trace(x),
    }
    assert_close(ways[way](model, (example,))(images), model(images), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: ll.Normalized(ll.BIMEF, 0.5, 0.5), TypeError, "must be a module"),
        (lambda: ll.Normalized(ll.BIMEF(), "0.5", 0.5), TypeError, "fixed number"),
        (lambda: ll.Normalized(ll.BIMEF(), [0.5] * 4, 0.5), ValueError, "1 or 3"),
        (lambda: ll.Normalized(ll.BIMEF(), 0.5, 0), ValueError, "positive"),
        (lambda: ll.Normalized(ll.BIMEF(), 127.5, 127.5), ValueError, "by 255"),
        (lambda: ll.Normalized(ll.BIMEF(), MEAN, STD)(scene(1, 8, 9)), ValueError, "grey"),
        (lambda: ll.Normalized(ll.BIMEF(), 0, 1)(scene(3, 8, 9).byte()), TypeError, "floats"),
        (lambda: ll.Normalized(ll.BIMEF(), 0, 1)(scene(8, 9, 3)), ValueError, "channels last"),
        (lambda: ll.Normalized(ll.BIMEF(), 0.5, 0.5)(scene(3, 8, 9) - 3), ValueError, "float val"),
    ],
)
def test_bad_input_is_explained(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()
