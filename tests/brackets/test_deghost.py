"""`Deghost` on scenes whose exposures are known with the subject at rest."""

import pytest
import torch

import lowlight_torch as ll
from tests.brackets.scenes import bracket_of, expose, light_of
from tests.scenes import decibels

DEGHOST, FUSE = ll.Deghost(), ll.MertensFusion()
PATH = (..., slice(60, 140), slice(60, 170))
WINDOW = (..., slice(40, 160), slice(150, 260))


def crossing(light, subject, lefts=(60, 90, 120), stops=(-2, 0, 2)):
    """A bracket with an 80x50 subject at another place in each exposure."""
    frames = []
    for left, stop in zip(lefts, stops, strict=True):
        scene = light.clone()
        scene[:, 60:140, left : left + 50] = subject
        frames.append(expose(scene, [stop])[0])
    return torch.stack(frames)


def texture(low, high, like):
    return low + (high - low) * torch.rand(
        like.shape[1:], generator=torch.Generator().manual_seed(0)
    )


@pytest.mark.parametrize("reference", [None, 0])
@pytest.mark.parametrize("subject", ["textured", "flat", "dark"])
def test_the_subject_ends_where_the_reference_has_it(subject, reference):
    subject = {
        "textured": light_of("astronaut")[:, 20:100, 90:140] * 0.8,
        "flat": torch.tensor([0.05, 0.2, 0.4]).view(3, 1, 1),
        "dark": 0.002,
    }[subject]
    light = light_of("chelsea", 1)
    moving = crossing(light, subject)
    resting = FUSE(crossing(light, subject, [90 if reference is None else 60] * 3))[PATH]
    result = DEGHOST(moving, reference=reference)
    assert decibels(FUSE(result)[PATH], resting) > 32 > 22 > decibels(FUSE(moving)[PATH], resting)
    assert torch.equal(result[..., 220:], moving[..., 220:])


@pytest.mark.parametrize("name", ["coffee", "astronaut", "rocket"])
@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_still_bracket_is_untouched(name, noise):
    bracket = bracket_of(name, (-3, 0, 3))
    grain = torch.randn(bracket.shape, generator=torch.Generator().manual_seed(0))
    bracket = (bracket + noise * grain).clamp(0, 1)
    assert torch.equal(DEGHOST(bracket), bracket)


@pytest.mark.parametrize(
    ("low", "high", "holder", "stops"), [(2, 15, 0, (-4, 0, 2)), (1e-7, 2e-5, 2, (-2, 0, 7))]
)
def test_detail_that_the_reference_lacks_stays_even_beside_a_ghost(low, high, holder, stops):
    light = light_of("chelsea", 1)
    light[WINDOW] = texture(low, high, light[WINDOW])
    moving = crossing(light, 0.003, (40, 95, 20), stops)
    result = DEGHOST(moving)
    assert moving[1][WINDOW].std() < 0.003 < 0.01 < moving[holder][WINDOW].std()
    assert not torch.equal(result[holder], moving[holder])
    assert decibels(result[holder][WINDOW], moving[holder][WINDOW]) > 40


def test_a_ghost_before_a_clipped_sky_goes():
    light = light_of("chelsea", 1)
    light[:, :150] = 2
    bracket = expose(light)
    ghosted = bracket.clone()
    ghosted[0, :, 50:70, 100:130] = 0.1
    assert (DEGHOST(ghosted) - bracket).abs().max() < 0.03


def test_a_blind_reference_does_not_overrule_all_the_others():
    bracket = bracket_of("chelsea", step=1)
    bracket[1][WINDOW] = 1
    assert decibels(DEGHOST(bracket, reference=1)[WINDOW], bracket[WINDOW]) > 40


def test_the_seam_is_soft():
    bracket = expose(light_of("chelsea", 1))
    bracket[0, :, 100:200, 100:200] += 0.02  # Too little to be a ghost, so it shows the seam.
    bracket[0, :, 130:170, 130:170] = 1
    change = (bracket - DEGHOST(bracket))[0, :, 135:165, 100:129].mean((0, 1))
    assert change[0] == 0
    assert change[-1] > 0.015
    assert change.diff().abs().max() < 0.005


def test_a_ghosts_tones_do_not_reach_what_stands_in_for_it():
    scene = torch.rand(3, 128, 128, generator=torch.Generator().manual_seed(0)) / 2
    dark = scene / 2
    dark[:, 20:40, 20:40] = 0.9
    assert (DEGHOST([dark, scene])[0] - scene / 2).abs().max() < 0.01


def test_a_subject_brighter_than_all_else_keeps_its_tones():
    light = light_of("chelsea", 1) / 8
    subject = 0.4 + light_of("astronaut")[:, 20:100, 90:140] / 2
    moving, resting = crossing(light, subject), crossing(light, subject, [90] * 3)
    assert decibels(DEGHOST(moving)[0][PATH], resting[0][PATH]) > 35
