"""The night benchmarks' method, with a small stand-in for their network."""

from collections import OrderedDict

import pytest
import scipy.stats
import torch
from torch import nn

from benchmarks.night import classification, detection, exdark, fine_tuning
from benchmarks.night.augmentations import AUGMENTATIONS
from benchmarks.night.fine_tuning import Photos
from tests.scenes import scene


def test_no_photo_is_both_chosen_and_reported_on(data):
    choose, report = (exdark.boxes_by_photo(data / "exdark", x) for x in ("choose", "report"))
    assert not choose.keys() & report.keys()
    assert choose.keys() | report.keys() == set(data.glob("exdark/*.jpg"))


def test_the_interval_is_a_paired_t_tests_and_repeats_of_a_photo_do_not_narrow_it():
    torch.manual_seed(0)
    before, after = torch.rand(2, 500) < 0.6
    low, high = scipy.stats.ttest_rel(100.0 * after, 100.0 * before).confidence_interval()
    expected = pytest.approx(((low + high) / 2, (high - low) / 2), abs=0.03)
    assert classification.paired_change(after, before) == expected
    twice = (x.repeat(2) for x in (after, before, torch.arange(500)))
    assert classification.paired_change(*twice) == expected


def test_only_the_first_stages_learn_and_batch_norm_keeps_its_statistics():
    torch.manual_seed(0)
    layers = OrderedDict(conv1=nn.Conv2d(3, 4, 8, 8), bn1=nn.BatchNorm2d(4))
    layers |= {"layer3": nn.Conv2d(4, 5, 20), "flatten": nn.Flatten()}
    teacher = nn.Sequential(nn.Identity(), nn.Sequential(layers)).eval()
    lessons = fine_tuning.lessons(teacher, Photos(scene(4, 3, 32, 32), torch.arange(4)), 0, 4)
    student = fine_tuning.fine_tuned(teacher, lessons, lambda images: images / 4, 0)
    before, after = teacher[1].state_dict(), student[1].state_dict()
    changed = {name for name in before if not torch.equal(before[name], after[name])}
    assert changed == {"conv1.weight", "conv1.bias", "bn1.weight", "bn1.bias"}


@pytest.mark.parametrize("name", AUGMENTATIONS)
def test_each_augmentation_draws_for_each_image(name):
    torch.manual_seed(0)
    images = scene(1, 3, 16, 16).repeat(4, 1, 1, 1)
    results = AUGMENTATIONS[name]()(images)
    assert len(torch.cat([images, results]).unique(dim=0)) == 5


def test_average_precision_follows_the_overlap():
    pytest.importorskip("pycocotools", reason="needs the benchmark extra")
    truth = [[exdark.Box("dog", 0.5, 0.5, 0.4, 0.4)]]

    def score(width, label=detection.COCO_IDS["dog"]):
        return detection.mean_average_precision(
            [torch.tensor([[0.5, 0.5, width, 0.4, label, 1]])], truth
        )

    assert score(0.4) == pytest.approx((100, 100))
    assert score(0.29) == pytest.approx((50, 100))  # five of the ten thresholds are under 0.725
    assert score(0.4, label=detection.COCO_IDS["cat"]) == (0, 0)
