"""Real brackets, spoiled as the benchmark spoils them."""

import statistics

import pytest

from benchmarks.brackets import (
    ALIGN,
    BOTH,
    FUSE,
    INNER,
    opencv_ecc,
    read_bracket,
    shakes,
    warped,
    with_subject,
)
from tests.scenes import decibels


@pytest.fixture(params=["Cave", "Mertens_house", "Venice"])
def clean(request, data):
    return read_bracket(data / "stacks" / request.param)


def test_a_shake_is_undone(clean, request):
    # The house's own exposures lie 0.6 pixels apart, which is undone along with the shake.
    steady = opencv_ecc(clean) if "house" in request.node.name else clean
    result = FUSE(ALIGN(warped(clean, shakes(clean, 0))))
    assert decibels(result[INNER], FUSE(steady)[INNER]) > 36


def test_a_moving_subject_is_removed(clean):
    cases = (with_subject(clean, seed) for seed in range(3))
    scores = [
        decibels(FUSE(BOTH(moving))[path], FUSE(still)[path]) for moving, still, path in cases
    ]
    assert statistics.mean(scores) > 28


def test_a_still_bracket_stays(clean):
    assert ALIGN(clean).equal(clean)
    assert decibels(FUSE(BOTH(clean)), FUSE(clean)) > 40
