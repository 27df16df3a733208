"""The kernels that Inductor generates for CUDA give eager's answer, stay in bounds, and build."""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

import pytest

from lowlight_torch._catalog import BRACKET_LAYERS, BURST_MERGE
from tests.contract.subject import every_method
from tests.gpu import why_unavailable
from tests.gpu.layers import frames_for

pytestmark = pytest.mark.skipif(bool(why_unavailable()), reason=why_unavailable() or "")

METHODS = every_method("mertens_fusion")
# On these small frames they run no compiled stage, so only a fixed size gives them kernels.
REGISTERING = [
    pytest.param(entry.name, marks=pytest.mark.slow) for entry in (*BRACKET_LAYERS, BURST_MERGE)
]
WHOLE = [x for x in (*METHODS, *REGISTERING) if x.values != ("lime",)]
HALF_A_LEVEL = 0.5 / 255


@pytest.fixture
def run(tmp_path):
    """Runs a program of this folder. Generated code is kept for the next."""
    homes = {"PRETEND_GPU_CODE": tmp_path / "code", "TRITON_CACHE_DIR": tmp_path / "built"}

    def run(program, *arguments):
        command = [sys.executable, "-m", f"tests.gpu.{program}", *map(str, arguments)]
        root = Path(__file__).parents[2]
        printed = subprocess.check_output(command, cwd=root, env=os.environ | homes, text=True)
        print(printed)
        return printed

    return run


def assert_within(errors, limit):
    """Most frames must be within the limit, and the rest no further off than rounding explains."""
    assert statistics.median(error for error, _ in errors.values()) < limit
    assert {x: pair for x, pair in errors.items() if not pair[0] < limit + 3 * pair[1]} == {}


def assert_agrees(found):
    assert_within(found["results"], HALF_A_LEVEL)
    assert_within(found["gradients"], 0.01)


def checked(run, name, sizes):
    found = json.loads(run("check", name, sizes))
    assert int(run("build", *found["kernels"])) == 2 * len(found["kernels"]) > 0
    assert_agrees(found)
    return found


def ours(operators):
    return [name for name in operators if name.startswith("lowlight_torch")]


@pytest.mark.parametrize("entry", BRACKET_LAYERS, ids=lambda entry: entry.name)
def test_the_frames_give_a_bracket_layer_something_to_do(entry):
    _, (brackets,) = frames_for(entry.name, (45, 64))
    assert (entry.load()()(brackets) - brackets).abs().max() > 0.1


@pytest.mark.parametrize("name", [*WHOLE, pytest.param("video_step", marks=pytest.mark.slow)])
def test_at_a_fixed_size_the_callers_graph_holds_the_whole_layer(run, name):
    found = checked(run, name, "fixed")
    assert ours(found["operators"]) == []
    assert found["graphs"] == 2  # forward and backward, and none nested


@pytest.mark.slow
def test_at_a_fixed_size_limes_solver_is_compiled_in_stages(run):
    assert ours(checked(run, "lime", "fixed")["operators"]) != []


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_at_dynamic_sizes_the_stages_are_compiled(run, name):
    found = checked(run, name, "dynamic")
    assert ours(found["operators"]) != []
    assert found["kept"] == []


@pytest.mark.parametrize("name", REGISTERING)
def test_at_dynamic_sizes_a_registering_layer_is_one_uncompiled_operator(run, name):
    found = json.loads(run("check", name, "dynamic"))
    assert_agrees(found)
    assert ours(found["operators"]) != []
    assert found["graphs"] == 2  # forward and backward, for both sizes
    assert found["kernels"] == found["kept"] == []


@pytest.mark.slow
def test_auto_enhance_on_night_photos(run, data):
    photos = sorted((data / "exdark").rglob("*.jpg"))[::450]
    found = json.loads(run("check", "auto_enhance", "fixed", *photos))
    assert_within(found["results"], HALF_A_LEVEL)
    assert ours(found["operators"]) == []
