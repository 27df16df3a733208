"""The augmentations that are compared. Each changes every image, and draws for each."""

from collections.abc import Callable
from functools import partial

import torch
from torchvision.transforms import v2

import lowlight_torch as ll
from benchmarks.night.fine_tuning import Augmentation


def _colour_jitter() -> Augmentation:
    jitter = v2.ColorJitter((0.15, 1), 0.4, 0.4, 0.05)
    return lambda images: torch.stack([jitter(image) for image in images])


AUGMENTATIONS: dict[str, Callable[[], Augmentation]] = {
    "`RandomNight()`": partial(ll.transforms.RandomNight, p=1),
    "`ColorJitter((0.15, 1), 0.4, 0.4, 0.05)`": _colour_jitter,
    "`RandomLowLight()`": partial(ll.transforms.RandomLowLight, p=1),
}
