"""The recognition benchmark's method, with a small stand-in for its classifier."""

import pytest
import scipy.stats
import torch
from torch import nn

from benchmarks.recognition.experiment import paired_difference, score, train
from benchmarks.recognition.front_ends import FRONT_ENDS, Learned
from benchmarks.recognition.task import Photos, split
from tests.scenes import scene


@pytest.fixture
def photos():
    return Photos(scene(16, 3, 24, 24), torch.arange(16) % 2)


def classifier():
    return nn.Sequential(nn.Flatten(), nn.Linear(3 * 24 * 24, 2)).requires_grad_(False)


def test_no_test_photo_is_trained_or_validated_on():
    training, test = split(600, validate=False)
    assert sorted([*training.tolist(), *test.tolist()]) == list(range(600))
    assert sorted(torch.cat(split(600, validate=True)).tolist()) == sorted(training.tolist())


def test_the_interval_agrees_with_a_paired_t_test():
    torch.manual_seed(0)
    theirs = torch.randn(400)
    ours = theirs + 0.05 + 0.1 * torch.randn(400)
    low, high = scipy.stats.ttest_rel(ours.numpy(), theirs.numpy()).confidence_interval()
    assert paired_difference(ours, theirs) == pytest.approx(((low + high) / 2, low, high), abs=5e-4)


def test_front_ends_see_the_same_noise_and_it_is_fresh_each_time(photos):
    def seen():
        front_end, batches = FRONT_ENDS["gain and gamma, predicted"](), []
        front_end.register_forward_pre_hook(lambda _, inputs: batches.append(inputs[0]))
        train(front_end, classifier(), photos, epochs=2)
        score(front_end, classifier(), photos, draws=2)
        return torch.cat(batches)

    first = seen()
    assert torch.equal(first, seen())
    dark = first[first.mean((1, 2, 3)) < photos.images.mean((1, 2, 3)).min() / 2]
    assert len(dark.unique(dim=0)) == len(dark) == 2 * 12 + 2 * 2 * 16


@pytest.mark.parametrize("name", [n for n in FRONT_ENDS if isinstance(FRONT_ENDS[n](), Learned)])
def test_training_moves_every_setting_from_its_start(photos, name):
    torch.manual_seed(0)
    front_end = FRONT_ENDS[name]()
    before = front_end.settings(photos.images)
    train(front_end, classifier(), photos, epochs=1)
    for key, after in front_end.settings(photos.images).items():
        assert before[key].flatten().tolist() == pytest.approx([front_end.spans[key].start] * 16)
        assert (after - before[key]).abs().max() > 1e-3
