"""Released pickles and state_dicts open, and behave as a module that is built today."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

import lowlight_torch as ll
from tests.release import STORED
from tests.release.modules import RECIPES


@pytest.fixture(
    params=sorted(STORED.glob("*/modules/*.pt")), ids=lambda x: f"{x.parts[-3]}-{x.stem}"
)
def path(request):
    return request.param


@pytest.fixture
def name(path):
    return path.stem


@pytest.fixture
def stored(path):
    return torch.load(path, weights_only=False)


def behaviour(module, name):
    """A seeded call's result, the gradients of the parameters, and the estimates."""
    torch.manual_seed(0)
    arguments = RECIPES[name].arguments()
    result = module(*arguments)
    if result.requires_grad:
        result.sum().backward()
    gradients = {key: parameter.grad for key, parameter in module.named_parameters()}
    return result, gradients, module.estimate(*arguments) if hasattr(module, "estimate") else {}


def test_a_pickle_behaves_as_a_new_module(name, stored):
    loaded, new = stored["module"], RECIPES[name].build()
    assert type(loaded) is type(new)
    assert repr(loaded) == repr(new)
    assert_close(loaded.state_dict(), new.state_dict(), atol=0, rtol=0)
    saved_again = pickle.loads(pickle.dumps(copy.deepcopy(loaded)))
    found = behaviour(loaded, name)
    assert_close(behaviour(saved_again, name), found)
    if not name.endswith("running"):  # Its state is the work of the release that stored it.
        assert_close(found, behaviour(new, name))


def test_a_pickle_has_the_attributes_of_a_new_module(name, stored):
    pairs = zip(stored["module"].modules(), RECIPES[name].build().modules(), strict=True)
    for loaded, new in pairs:
        if type(new).__module__.startswith("lowlight_torch"):
            assert [x for x in vars(new) if not hasattr(loaded, x)] == []


def test_a_state_dict_loads_strictly_and_restores_the_behaviour(name, stored):
    module = RECIPES[name].build()
    for tensor in module.state_dict().values():
        tensor.zero_()
    module.load_state_dict(stored["state_dict"], strict=True)
    assert_close(module.state_dict(), stored["state_dict"], atol=0, rtol=0)
    if stored["state_dict"]:
        assert_close(behaviour(module, name), behaviour(RECIPES[name].build(), name))


def test_a_setting_that_had_no_effect_does_not_hide_the_one_that_has():
    transform = ll.transforms.RandomLowLight(stops=(1, 2))
    vars(transform)["stops"] = (5, 6)  # as an assignment left it, up to 0.3.2
    assert pickle.loads(pickle.dumps(transform)).stops == (1, 2)
