"""`lowlight evaluate`."""

import json
from pathlib import Path

import cv2
import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

from lowlight_torch import metrics
from lowlight_torch._catalog import SINGLE_IMAGE_METHODS
from tests.cli.folders import enhanced, photos, tensor
from tests.io.samples import load, save, scene


def test_scores_against_references(lowlight):
    pairs = {"a.png": "a.png", "b.png": "b.bmp", "sub/a.png": "sub/a.tif"}
    for source, name in zip(
        photos(*(f"low/{name}" for name in pairs)), pairs.values(), strict=True
    ):
        save(Path("high", name), load(source) * 2)
    status, out, _ = lowlight("evaluate low --reference high --method oagc --json new/s.json")
    scores = json.loads(Path("new/s.json").read_text())
    assert (status, list(scores["images"])) == (0, list(pairs))
    for name, row in scores["images"].items():
        low = load(f"low/{name}")
        result = enhanced(low, "oagc")
        assert row["input"]["psnr"] == pytest.approx(
            peak_signal_noise_ratio(low * 2, low), abs=1e-3
        )
        assert row["oagc"] == pytest.approx(
            {
                "psnr": peak_signal_noise_ratio(low * 2, result),
                "ssim": metrics.ssim(tensor(result), tensor(low * 2)).item(),
                "lightness_order_error": metrics.lightness_order_error(
                    tensor(result), tensor(low)
                ).item(),
                "entropy": metrics.entropy(tensor(result)).item(),
                "delta_e": metrics.delta_e(tensor(result), tensor(low * 2)).item(),
            },
            rel=1e-3,
        )
    mean = np.mean([row["oagc"]["psnr"] for row in scores["images"].values()])
    assert scores["means"]["oagc"]["psnr"] == pytest.approx(mean)
    header, _, row, _ = (line.split() for line in out.splitlines())
    assert (header[:2], row[:2]) == (["method", "psnr"], ["oagc", f"{mean:.2f}"])


def test_without_references_all_methods_get_the_other_scores(lowlight):
    photos("low/a.png")
    means = json.loads(lowlight("evaluate low --json -").out)["means"]
    assert list(means) == ["input", *SINGLE_IMAGE_METHODS]
    assert list(means["input"]) == ["lightness_order_error", "entropy"]


def test_missing_and_mismatched_references_fail_alone(lowlight):
    photos("low/a.png", "low/lonely.png", "low/small.png")
    save(Path("high/small.png"), scene(20, 30))
    cv2.imwrite("high/a.png", scene()[..., ::-1].astype(np.uint16) * 2 * 257)
    status, out, errors = lowlight("evaluate low --reference high --method oagc --json -")
    assert (status, list(json.loads(out)["images"])) == (1, ["a.png"])
    expected = peak_signal_noise_ratio(scene() * 2, scene())
    assert json.loads(out)["means"]["input"]["psnr"] == pytest.approx(expected, abs=1e-3)
    assert sorted(errors) == [
        "lowlight: low/lonely.png: expected one reference in high, found 0",
        "lowlight: low/small.png: it is 56x40 colour, but its reference is 30x20 colour",
    ]


def test_json_stays_valid_for_identical_images(lowlight):
    photos("a.png")
    out = lowlight("evaluate a.png --reference a.png --method oagc --json -").out
    assert json.loads(out, parse_constant=pytest.fail)["means"]["input"]["psnr"] is None


def test_another_programs_results_are_scored_in_place_of_the_methods(lowlight):
    for source in photos("low/low00690.png", "low/low00691.png", "low/low00700.png"):
        number = source.stem.removeprefix("low")
        save(Path(f"high/normal{number}.png"), load(source) * 2)
        save(Path(f"theirs/net2_low{number}.bmp"), load(source) + 9)
        save(Path(f"oagc/{number}.png"), load(source) + 5)
    words = "evaluate low --reference high --results theirs --json -"
    status, out, errors = lowlight(words)
    assert (status, errors, list(json.loads(out)["means"])) == (0, [], ["input", "theirs"])
    scores = json.loads(lowlight(words, "--results", "oagc", "--method", "oagc").out)["images"]
    for name, row in scores.items():
        low = load(f"low/{name}")
        results = {
            "input": low,
            "oagc": enhanced(low, "oagc"),
            "theirs": low + 9,
            "./oagc": low + 5,
        }
        expected = {key: peak_signal_noise_ratio(low * 2, x) for key, x in results.items()}
        assert {key: x["psnr"] for key, x in row.items()} == pytest.approx(expected, rel=1e-3)


def test_only_a_prefix_that_a_whole_folder_shares_is_passed_over(lowlight):
    photos("low/cat1.png", "low/dog2.png", "theirs/out_cat2.png", "theirs/out_dog2.png")
    status, out, errors = lowlight("evaluate low --results theirs --json -")
    assert (status, list(json.loads(out)["images"])) == (1, ["dog2.png"])
    assert errors == ["lowlight: low/cat1.png: expected one result in theirs, found 0"]
