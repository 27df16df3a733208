"""Brackets whose truth is known."""

import numpy as np
import torch
import torch.nn.functional as F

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


def under_clouds(name, share, drift, contrast=1.0, ground=1.0):
    """A tripod bracket whose top `share` is soft clouds, which drift that many pixels a frame."""
    generator, light = torch.Generator().manual_seed(0), light_of(name, step=1) * ground
    rows, width = int(light.shape[-2] * share), light.shape[-1]

    def blobs(*cells):
        coarse = torch.rand(1, 1, *cells, generator=generator)
        return F.interpolate(coarse, (rows, width + 2 * drift), mode="bicubic")[0].expand(3, -1, -1)

    clouds = 0.1 + contrast * (0.15 * blobs(16, 44) + 0.05 * blobs(50, 155))
    frames = [
        expose(torch.cat([clouds.roll(-drift * i, -1)[..., :width], light[:, rows:]], -2), [stop])
        for i, stop in enumerate((-2, 0, 2))
    ]
    bracket = torch.cat(frames)
    return (bracket + 0.004 * torch.randn(bracket.shape, generator=generator)).clamp(0, 1)
