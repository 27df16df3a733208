"""The augmentations that are compared. Each changes every image, and draws for each."""

from collections.abc import Callable
from functools import partial

import torch
from torchvision.transforms import v2

import lowlight_torch as ll
from benchmarks.night.fine_tuning import Augmentation

_night = partial(ll.transforms.RandomNight, p=1)


def _colour_jitter() -> Augmentation:
    jitter = v2.ColorJitter((0.15, 1), 0.4, 0.4, 0.05)
    return lambda images: torch.stack([jitter(image) for image in images])


AUGMENTATIONS: dict[str, Callable[[], Augmentation]] = {
    "`RandomNight()`": _night,
    "`ColorJitter((0.15, 1), 0.4, 0.4, 0.05)`": _colour_jitter,
    "`RandomLowLight()`": partial(ll.transforms.RandomLowLight, p=1),
}

_CAMERA = dict.fromkeys(("unevenness", "cast", "warmth", "lamps", "denoising"), 0) | {
    "stops": (1, 5),
    "blur": (0, 1.2),
    "electrons": (5_000, 20_000),
    "saturation": 1,
    "contrast": (1, 1.4),
    "crush": (0, 0.05),
    "quality": (50, 95),
}
_CHANGES = {
    "the camera: blur, noise, tone curve and JPEG": {},
    "with more blur": {"blur": (0, 2)},
    "with less light": {"stops": (2, 6)},
    "with white balance": {"cast": 0.3, "warmth": (-0.5, 1.2)},
    "with uneven light and lamps": {"unevenness": 1.5, "lamps": (0, 0.6)},
    "with denoising": {"denoising": (0, 1)},
    "with sharpening": {"denoising": (-2, 0)},
    "with faded colour": {"saturation": (0.3, 1.2)},
    "without JPEG": {"quality": None},
}
ABLATIONS: dict[str, Callable[[], Augmentation]] = {
    name: partial(_night, **_CAMERA | change) for name, change in _CHANGES.items()
}
