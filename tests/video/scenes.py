"""Clips as tensors: a camera that looks at a photo in the dark."""

import torch

import lowlight_torch as ll
from tests.scenes import photo


def filmed(name="astronaut", count=30, pan=0, size=(96, 128), corner=(40, 60)):
    """`(T, 3, H, W)` views of a photo, each `pan` pixels further right."""
    picture, (height, width), (top, left) = photo(name), size, corner
    starts = (left + pan * time for time in range(count))
    return torch.stack([picture[:, top : top + height, x : x + width] for x in starts])


def at_night(clip, stops=6.0, seed=0, is_soft=False):
    """Neighbours share soft noise, as they do after demosaicing."""
    noise = torch.randn(clip.shape, generator=torch.Generator().manual_seed(seed))
    for dim in (-2, -1) if is_soft else ():
        noise = (noise.roll(1, dim) + 2 * noise + noise.roll(-1, dim)) / 6**0.5
    return ll.functional.darken(clip, stops=stops, electrons=4000, bits=8, noise_sample=noise)


def noiseless(clip, stops=6.0):
    return ll.functional.darken(clip, stops=stops, electrons=None)


def levels(clip):
    """The mean of each frame, in levels of 255."""
    return clip.mean((-3, -2, -1)) * 255
