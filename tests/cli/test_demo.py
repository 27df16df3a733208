"""`lowlight demo`."""

import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch

from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch.cli.model import build_method
from lowlight_torch.cli.settings import defaults_of, telling_values
from tests.cli.folders import enhanced, photos
from tests.io.samples import largest_difference, load, save, scene


def locate(panel, sheet):
    _, _, (left, top), _ = cv2.minMaxLoc(cv2.matchTemplate(sheet, panel, cv2.TM_SQDIFF))
    assert largest_difference(sheet[top : top + 40, left : left + 56], panel) <= 1
    return left, top


def test_the_sheet_shows_each_result_under_its_own_label(lowlight):
    photos("a.png")
    assert lowlight("demo a.png -o sheet.png").status == 0
    sheet = load("sheet.png")
    panels = [scene(), *(enhanced(scene(), name) for name in SINGLE_IMAGE_METHODS)]
    corners = [locate(panel, sheet) for panel in panels]
    labels = [sheet[top - 30 : top, left : left + 200] for left, top in corners]
    assert all(label.max() > 200 for label in labels)
    assert len({label.tobytes() for label in labels}) == len(panels)


@pytest.mark.parametrize(
    ("options", "name", "panels"),
    [
        ("--sweep gain", "auto_enhance", [{"gain": x} for x in (None, 2, 4, 8, 16)]),
        (
            "--method bimef --set ratio=5 --sweep mu=1/4,2",
            "bimef",
            [{"ratio": 5, "mu": x} for x in (0.25, 2)],
        ),
        ("--method oagc --strength 0.5", "oagc", [{"strength": 0.5}]),
    ],
)
def test_a_sweep_shows_each_value_in_turn(lowlight, options, name, panels):
    photos("a.png")
    assert lowlight(f"demo a.png -o sheet.png {options}").status == 0
    sheet = load("sheet.png")
    places = [locate(enhanced(scene(), name, **settings), sheet)[::-1] for settings in panels]
    assert places == sorted(set(places))


@pytest.mark.parametrize(("white_balance", "notes"), [(0, 1), (1, 0)])
def test_a_sweep_that_changes_nothing_says_so(lowlight, white_balance, notes):
    photos("a.png")
    status, _, errors = lowlight(f"demo a.png --sweep cast_red --set white_balance={white_balance}")
    assert status == 0
    assert ["cast_red changes nothing" in line for line in errors] == [True] * notes


@pytest.mark.parametrize("method", METHODS)
def test_every_setting_can_be_swept(method):
    for name, default in defaults_of(method).items():
        texts = telling_values(method, name)
        modules = [build_method(method, [(name, text)], torch.device("cpu")) for text in texts]
        values = {getattr(module, name) for module in modules}
        assert default in values
        assert len(values) == len(texts) >= (2 if isinstance(default, bool) else 4), name


def test_runs_without_a_photo_and_runs_again(lowlight):
    status, out, _ = lowlight("demo")
    assert status == 0
    assert str(Path("lowlight-demo.png").absolute()) in out
    assert load("lowlight-demo.png")[..., 0].size > (len(METHODS) + 1) * 640 * 427
    save(Path("grey.png"), scene(8, 2000)[..., 0].astype(np.uint16) * 257)
    assert lowlight("demo grey.png").status == 0
    assert load("lowlight-demo.png").shape[0] < 427
    assert lowlight("demo lowlight-demo.png").status == 2


def test_the_sheet_does_not_show_what_transparency_hides(lowlight):
    for seed in range(2):
        save(Path("a.png"), np.dstack([scene(seed=seed), np.zeros((40, 56), np.uint8)]))
        assert lowlight(f"demo a.png --method oagc -o {seed}.png").status == 0
    np.testing.assert_array_equal(load("0.png"), load("1.png"))


def test_names_the_package_that_has_the_photo(lowlight, monkeypatch):
    monkeypatch.setitem(sys.modules, "skimage", None)
    status, _, (error,) = lowlight("demo")
    assert status == 2
    assert "pip install scikit-image" in error
