"""Results stay as released. `generate.py` says what to do when a wrong one has been corrected."""

import json

import numpy as np
import pytest

from tests.release import STORED
from tests.release.layouts import layouts
from tests.release.modules import RECIPES
from tests.release.results import CASES, compute

NAMES = sorted(path.stem for path in STORED.glob("results/*.json"))


def tolerance(key, stored):
    """Room for rounding in another order, as another processor or release of torch does it."""
    if stored["dtype"] == "torch.uint8":
        return 1
    return (1e-2 if key.startswith("gradient") else 5e-4) * np.abs(stored["values"]).max()


@pytest.mark.smoke
@pytest.mark.parametrize("name", NAMES)
def test_a_result_is_as_stored(name):
    tensors, today = json.loads((STORED / f"results/{name}.json").read_text()), compute(name)
    for key, old in tensors["tensors"].items():
        new = today[key]
        assert (new["shape"], new["dtype"]) == (old["shape"], old["dtype"]), key
        assert new["values"] == pytest.approx(old["values"], abs=tolerance(key, old)), key
        assert new["magnitude"] == pytest.approx(old["magnitude"], rel=2e-3), key


def test_every_case_and_class_is_stored():
    assert set(NAMES) == set(CASES)
    pickled = {x for path in STORED.glob("*/modules/*.pt") for x in layouts(path)}
    classes = {type(recipe.build()) for recipe in RECIPES.values()}
    names = {f"{kind.__module__}.{kind.__name__}" for kind in classes}
    assert {name for name in names if name.startswith("lowlight_torch")} <= pickled
