"""Clips as tensors: a camera that looks at a photo in the dark."""

import math

import cv2
import numpy as np
import torch

import lowlight_torch as ll
from tests.scenes import photo


def filmed(name="astronaut", count=30, pan=0, size=(96, 128), corner=(40, 60)):
    """`(T, 3, H, W)` views of a photo, each `pan` pixels further right."""
    picture, (height, width), (top, left) = photo(name), size, corner
    picture = picture[:, top : top + height].movedim(0, -1).contiguous().numpy()
    moves = (np.array([[1.0, 0, -left - pan * time], [0, 1, 0]]) for time in range(count))
    views = [cv2.warpAffine(picture, x, (width, height), flags=cv2.INTER_LANCZOS4) for x in moves]
    return torch.tensor(np.stack(views)).movedim(-1, 1).contiguous().clamp(0, 1)


def at_night(clip, stops=6.0, seed=0, is_soft=False):
    """Neighbours share soft noise, as they do after demosaicing."""
    noise = torch.randn(clip.shape, generator=torch.Generator().manual_seed(seed))
    for dim in (-2, -1) if is_soft else ():
        noise = (noise.roll(1, dim) + 2 * noise + noise.roll(-1, dim)) / 6**0.5
    return ll.functional.darken(clip, stops=stops, electrons=4000, bits=8, noise_sample=noise)


def eventful(size=(26, 35), seed=0):
    """Twelve frames: still, then panning, then a cut to daylight."""
    parts = [at_night(filmed(count=4, pan=pan, size=size), seed=seed + pan) for pan in (0, 2)]
    return torch.cat([*parts, at_night(filmed("coffee", 4, size=size), 0.5, seed)])


def noiseless(clip, stops=6.0):
    return ll.functional.darken(clip, stops=stops, electrons=None)


def levels(clip):
    """The mean of each frame, in levels of 255."""
    return clip.mean((-3, -2, -1)) * 255


def mesh(period, angle, moves, *, is_crossed=False):
    """Frames of a fine regular pattern, each moved so far down and across; and noisy ones."""
    y, x = torch.arange(72.0)[:, None] + moves[:, :1, None], torch.arange(96.0) + moves[:, 1:, None]
    cos, sin, step = math.cos(angle), math.sin(angle), 2 * math.pi / period
    wave, other = ((cos * x + sin * y) * step).sin(), ((cos * y - sin * x) * step).sin()
    scene = (0.07 + 0.05 * (wave * other if is_crossed else wave))[:, None].expand(-1, 3, -1, -1)
    noise = torch.randn(scene.shape, generator=torch.Generator().manual_seed(0))
    return scene, (scene + noise / 100).clamp(0, 1)


def grain(image):
    """The deviation of the finest detail in the grey, in levels of 255."""
    grey = image.mean(-3, keepdim=True)
    return 255 * (grey - ll.ops.box_filter(grey, 1)).std((-3, -2, -1))
