"""A loader's workers and epochs make draws of their own, and a seeded run repeats."""

import pickle

import albumentations as A
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset

import lowlight_torch as ll
from tests.augmentation.test_draws import distinct

pytestmark = [
    pytest.mark.filterwarnings("ignore:This DataLoader will create"),
    pytest.mark.filterwarnings("ignore:This process .* is multi-threaded"),
]
GREY = 160


class Photos(Dataset):
    def __init__(self, transform, count=4, by_index=False):
        self.transform, self.count, self.by_index = transform, count, by_index

    def __getstate__(self):
        """PyTorch cannot send a generator to a spawned worker, except as plain bytes."""
        return pickle.dumps(vars(self))

    def __setstate__(self, state):
        vars(self).update(pickle.loads(state))

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        if isinstance(self.transform, torch.nn.Module):
            if self.by_index:
                self.transform.generator.manual_seed(index)
            return self.transform(torch.full((3, 8, 8), GREY, dtype=torch.uint8))
        if self.by_index:
            self.transform.set_random_seed(index)
        return torch.tensor(self.transform(image=np.full((8, 8, 3), GREY, np.uint8))["image"])


def epochs(dataset, workers=2, start="fork"):
    options = {"multiprocessing_context": start} if workers else {}
    generator = torch.Generator().manual_seed(0)
    loader = DataLoader(dataset, 2, num_workers=workers, generator=generator, **options)
    return torch.cat([*loader, *loader])


def arrays(p=1, seed=0):
    return A.Compose([ll.albumentations.RandomLowLight(p=p)], seed=seed)


def tensors(p=1, seed=0):
    """Its generator is seeded only afterwards, as at the start of each epoch."""
    transform = ll.transforms.RandomLowLight(p=p, generator=torch.Generator())
    transform.generator.manual_seed(seed)
    return transform


each = pytest.mark.parametrize("build", [arrays, tensors])


@each
@pytest.mark.parametrize("start", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_all_differ_and_follow_both_seeds(build, start):
    first, again, other = (epochs(Photos(build(seed=seed)), start=start) for seed in (0, 0, 9))
    assert torch.equal(first, again)
    assert distinct(torch.cat([first, other])) == 16


@each
def test_so_does_the_draw_of_p(build):
    changed = (epochs(Photos(build(p=0.5), 48)) != GREY).flatten(1).any(1)
    by_worker = changed.view(2, 12, 2, 2).transpose(1, 2).reshape(4, 24)
    assert distinct(by_worker) == 4


def test_a_transform_that_was_used_assigned_or_never_composed_differs_too():
    used, assigned = Photos(tensors()), Photos(ll.transforms.RandomLowLight(p=1))
    used[0]
    assigned.transform.generator = torch.Generator()
    for dataset in (used, assigned, Photos(ll.albumentations.RandomLowLight(p=1))):
        assert distinct(epochs(dataset)) == 8


@each
def test_a_seed_for_each_sample_fixes_its_picture(build):
    dataset = Photos(build(seed=99), by_index=True)
    dataset[0]  # Workers now inherit the seed that the first of them is about to set.
    found = epochs(dataset)
    if build is tensors or not hasattr(A.BasicTransform, "sample_parameters"):
        assert torch.equal(found, epochs(dataset, workers=0))
    else:  # AlbumentationsX adds the worker's seed even to this one.
        assert distinct(found) == 8
