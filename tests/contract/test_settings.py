"""Settings, estimates, and the modules that hold them."""

import copy
import inspect
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from tests.contract.subject import Subject
from tests.scenes import scene

ESTIMATING = [name for name in METHODS if Subject(name).estimated]


def test_function_and_module_agree(method):
    parameters = inspect.signature(method.function).parameters.values()
    keywords = [p for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "mask"]
    assert keywords == list(inspect.signature(method.module).parameters.values())
    assert method.name in ll.functional.__all__
    assert getattr(ll, method.module.__name__) is method.module
    assert f"import {method.module.__name__} as" in inspect.getsource(ll)  # For type checkers.

    image, settings = scene(2, 3, 19, 22), method.typical()
    arguments, expected = method.arguments(image), method(image, **settings)
    assert torch.equal(method.module(**settings)(*arguments), expected)
    assert torch.equal(method.module()(*arguments, **settings), expected)


def test_each_image_gets_its_own_settings(method):
    images, settings = scene(3, 3, 19, 22, dtype=torch.float64), method.per_image(3, torch.float64)
    results = method(images, **settings)
    for index, image in enumerate(images):
        own = {key: value[index].item() for key, value in settings.items()}
        assert_close(results[index], method(image, **own))
    broadcastable = {key: value.view(3, 1, 1, 1) for key, value in settings.items()}
    assert torch.equal(method(images, **broadcastable), results)


def test_tensors_are_held_in_range_and_floats_refused_outside_it(method):
    image = scene(2, 3, 19, 22)
    for key, kind in method.ranges.items():
        outside = torch.tensor([kind.low - 1.0, kind.high + 1.0])
        ends = torch.tensor([kind.low, kind.high], dtype=torch.float32, requires_grad=True)
        result = method(image, **{key: ends})
        assert torch.equal(method(image, **{key: outside}), result)
        assert torch.autograd.grad(result.sum(), ends)[0].isfinite().all()
        for value in (*outside.tolist(), float("nan")):
            with pytest.raises(ValueError, match=f"{key} must lie in"):
                method.module(**{key: value})
        with pytest.raises(ValueError, match="one per image"):
            method(image, **{key: torch.ones(3)})
        with pytest.raises(TypeError, match="number or a tensor"):
            method(image, **{key: "1"})


def test_other_bad_settings():
    with pytest.raises(ValueError, match="at least 1"):
        ll.BIMEF(iterations=0)
    with pytest.raises(TypeError, match="must be an int"):
        ll.MertensFusion(levels=2.5)
    with pytest.raises(TypeError, match="True or False"):
        ll.IlluminationFusion(grey_world="no")
    with pytest.raises(TypeError, match="its settings are ratio, mu"):
        ll.BIMEF()(scene(3, 4, 4), gamma=1)
    with pytest.raises(ValueError, match="shape it was given"):
        ll.IlluminationFusion(denoiser=lambda x: x[:, :1])(scene(3, 4, 4))


@pytest.mark.parametrize("name", SINGLE_IMAGE_METHODS)
def test_strength_fades_from_the_input(name):
    method, image = Subject(name), scene(2, 3, 19, 22)
    assert torch.equal(method(image, strength=0), image)
    assert_close(method(image, strength=0.25), 0.75 * image + 0.25 * method(image))


@pytest.mark.parametrize("name", ESTIMATING)
def test_estimates_pass_back(name):
    method = Subject(name)
    module, arguments = method.module(), method.arguments(scene(2, 2, 3, 19, 22))
    estimates = module.estimate(*arguments)
    assert {key: value.shape for key, value in estimates.items()} == dict.fromkeys(
        method.estimated, (2, 2)
    )
    assert_close(module(*arguments, **estimates), module(*arguments))

    given = {key: method.typical()[key] for key in estimates}
    expected = {key: torch.full((2, 2), value) for key, value in given.items()}
    assert_close(method.module(**given).estimate(*arguments), expected)


def test_modules_copy_pickle_and_move(method):
    first, *others = (settings := method.per_image(2))
    module = method.module(**settings | {first: nn.Parameter(settings[first])})
    assert [key for key, _ in module.named_parameters()] == [first]
    assert [key for key, _ in module.named_buffers()] == others
    assert f"{first}=<Parameter (2,)>" in repr(module)

    arguments = method.arguments(scene(2, 3, 19, 22))
    expected = module(*arguments)
    restored = method.module(**{key: torch.zeros(2) for key in settings})
    restored.load_state_dict(module.state_dict())
    for twin in (restored, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(twin(*arguments), expected)
    assert_close(module.double()(*arguments), expected)
    assert module.half()(*arguments).dtype == torch.float32
    assert all(value.is_meta for value in module.to("meta").state_dict().values())


# Checkpoints hold settings under these names, so none may be renamed or dropped.
STORED_SETTINGS = {
    "AutoEnhance": "gain noise brightness shadows highlights denoise saturation strength",
    "BIMEF": "ratio mu smoothness strength",
    "LIME": "gamma smoothness strength",
    "IlluminationFusion": "gain clip_limit sigma strength",
    "VirtualExposure": "exposure target contrast saturation saliency strength",
    "Brightening": "gain shadow_lift sigma strength",
    "OAGC": "gamma fidelity strength",
    "TwoExposureFusion": "gamma fidelity",
    "MertensFusion": "contrast saturation exposedness highlights",
    "LabFusion": "sigma highlights",
    "EdgeAwareFusion": "contrast saturation exposedness highlights",
}


def test_released_checkpoints_load(method):
    names = STORED_SETTINGS[method.module.__name__].split()
    module = method.module(**{name: nn.Parameter(torch.tensor(0.0)) for name in names})
    module.load_state_dict({name: torch.tensor(0.75) for name in names})
    assert [getattr(module, name).item() for name in names] == [0.75] * len(names)
    assert not method.module().state_dict()


def test_an_assigned_setting_is_held_as_a_given_one_is(method):
    arguments, layer = method.arguments(scene(2, 3, 12, 13)), method.module()
    for key, value in (settings := method.per_image(2)).items():
        setattr(layer, key, value)
    assert_close(dict(layer.named_buffers()), settings)
    assert torch.equal(layer(*arguments), method.module(**settings)(*arguments))
    assert {getattr(layer.double(), key).dtype for key in settings} == {torch.float64}

    for key in settings:
        setattr(layer, key, method.defaults[key])
    assert not layer.state_dict()
    assert torch.equal(layer(*arguments), method.module()(*arguments))
    with pytest.raises(ValueError, match=f"{key} must lie in"):
        setattr(layer, key, -1.0)


@pytest.mark.parametrize(
    ("layer", "key", "value"),
    [
        (ll.Align, "reference", torch.tensor(1)),
        (ll.video.VideoEnhancer, "inertia", torch.tensor(3.0)),
    ],
)
def test_so_is_one_of_the_other_layers(layer, key, value):
    setattr(layer := layer(), key, value)
    assert list(layer.state_dict()) == [key]


def test_tools_that_swap_parameters_still_can():
    image, layer = scene(3, 12, 13), ll.AutoEnhance().learn("brightness")
    expected = layer(image, gain=3.0)
    assert_close(torch.func.functional_call(layer, {"gain": torch.tensor(3.0)}, image), expected)
    assert (layer.gain, list(layer.state_dict())) == (None, ["brightness"])

    identity = nn.Identity()
    identity.right_inverse = torch.clone
    nn.utils.parametrize.register_parametrization(layer, "brightness", identity)
    layer.brightness = torch.tensor([0.25])
    assert layer.parametrizations.brightness.original.item() == 0.25

    sharded = ll.BIMEF().learn("mu")  # FSDP puts views of its own parameter in that one's place.
    del sharded.mu
    sharded.mu = torch.ones(1)
    assert not sharded.state_dict()


@pytest.mark.smoke
@pytest.mark.usefixtures("quiet_tracers")
def test_a_compiled_model_may_assign_a_setting():
    layer, image = ll.Brightening(), scene(2, 3, 12, 13)

    def model(x):
        layer.gain = 2 + x.mean((1, 2, 3))
        return layer(x)

    assert_close(torch.compile(model, fullgraph=True, backend="eager")(image), model(image))
