"""Released pickles and state_dicts open, and behave as a module that is built today."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.release import STORED
from tests.release.modules import RECIPES, next_frame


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
    if name.endswith("running"):  # Its state is the work of the release that stored it.
        new._state, new._estimated = loaded._state, loaded._estimated
    expected = behaviour(new, name)
    assert_close(behaviour(loaded, name), expected)
    assert_close(behaviour(saved_again, name), expected)


def test_a_state_dict_loads_strictly_and_restores_the_behaviour(name, stored):
    module = RECIPES[name].build()
    for tensor in module.state_dict().values():
        tensor.zero_()
    module.load_state_dict(stored["state_dict"], strict=True)
    assert_close(module.state_dict(), stored["state_dict"], atol=0, rtol=0)
    if stored["state_dict"]:
        assert_close(behaviour(module, name), behaviour(RECIPES[name].build(), name))


@pytest.mark.parametrize("name", [name for name in RECIPES if name.endswith("running")])
@pytest.mark.parametrize("release", ["0.2.0", "0.3.0", "0.3.2"])
def test_a_running_video_remembers_its_frames(name, release):
    running, fresh = (
        torch.load(STORED / f"{release}/modules/{name}.pt", weights_only=False)["module"]
        for _ in range(2)
    )
    fresh.reset()
    (frames,) = RECIPES[name].arguments()
    calls = []
    running.method.register_forward_pre_hook(lambda _, given: calls.append(given[0]))
    assert (running(frames) - fresh(frames)).abs().max() > 0.01
    # The first frame is already averaged with those that the release saw.
    assert calls[0][0].diff().abs().median() < 0.97 * frames[0].diff().abs().median()


@pytest.mark.parametrize("name", [name for name in RECIPES if name.endswith("running")])
def test_a_running_video_gives_the_next_frame_that_its_release_gave(name):
    stored = torch.load(STORED / f"0.3.2/modules/{name}.pt", weights_only=False)
    assert_close(next_frame(stored["module"]), stored["next"], atol=0.5 / 255, rtol=1e-3)
    stored["module"].reset()
    assert (next_frame(stored["module"])["result"] - stored["next"]["result"]).abs().max() > 0.01
