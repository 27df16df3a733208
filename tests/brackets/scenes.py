"""Brackets whose truth is known."""

import numpy as np
import torch

from tests.scenes import photo


def expose(light, stops=(-2, 0, 2)):
    """8-bit exposures of a scene's linear light, through a plain power curve."""
    frames = torch.stack([(light * 2.0**stop).clamp(0, 1) ** (1 / 2.2) for stop in stops])
    return (frames * 255).round() / 255


def light_of(name="coffee", step=2):
    return photo(name, step) ** 2.2


def bracket_of(name="coffee", stops=(-2, 0, 2), step=2):
    return expose(light_of(name, step), stops)


def shifts(*offsets):
    """A matrix for each (x, y)."""
    matrices = np.stack([np.eye(3)] * len(offsets))
    matrices[:, :2, 2] = offsets
    return matrices


def pixels_off(transforms, matrices, like):
    """The farthest that `transforms` leave an inner point from where it began."""
    height, width = like.shape[-2:]
    points = np.array([[x * width, y * height, 1] for x in (0.15, 0.85) for y in (0.15, 0.85)]).T
    returned = transforms.double().numpy() @ matrices @ points
    return np.linalg.norm(returned[:, :2] / returned[:, 2:] - points[:2], axis=1).max()
