"""Photos of one scene whose orientation tags differ.

A camera that points up or down may tag each frame another way, though the stored pixels agree. An
editor that turns a frame resets its tag, and then the shown pixels agree. Only the pixels can tell.
"""

from collections.abc import Sequence
from dataclasses import replace
from statistics import mode

import numpy as np
import torch
from torch import Tensor

from lowlight_torch.cli.brackets.likeness import COMPARED, resemblance, thumbnail
from lowlight_torch.cli.report import note
from lowlight_torch.io import _exif
from lowlight_torch.io._orientation import turned, unturned
from lowlight_torch.io._read import Picture


def turned_alike(paths: Sequence[str], photos: Sequence[Picture]) -> list[Picture]:
    """The photos, each the way up that most of them are."""
    usual = mode(photo.turn for photo in photos)
    scene = [photo for photo in photos if photo.turn == usual][:COMPARED]
    alike = list(photos)
    for index, photo in enumerate(photos):
        if photo.turn != usual and _fits_as_well(other := _with_turn(photo, usual), photo, scene):
            note(paths[index], "its orientation tag differs; it is turned as the others are")
            alike[index] = other
    return alike


def _fits_as_well(first: Picture, second: Picture, scene: Sequence[Picture]) -> bool:
    if any(photo.pixels.shape != first.pixels.shape for photo in scene):
        return False
    if second.pixels.shape != first.pixels.shape:
        return True
    thumbnails = [_thumbnail(photo) for photo in scene]
    return resemblance(_thumbnail(first), thumbnails) >= resemblance(_thumbnail(second), thumbnails)


def _thumbnail(photo: Picture) -> Tensor:
    return thumbnail(torch.from_numpy(photo.pixels.copy())[None])


def _with_turn(photo: Picture, turn: int) -> Picture:
    """The photo as it would have been read with this tag."""

    def again(plane: np.ndarray) -> np.ndarray:
        return turned(unturned(plane, photo.turn), turn).copy()

    pixels, metadata = np.stack([again(plane) for plane in photo.pixels]), photo.metadata
    metadata = replace(
        metadata,
        alpha=None if metadata.alpha is None else again(metadata.alpha),
        exif=metadata.exif and _exif.cleaned(metadata.exif, pixels.shape[:0:-1]),
    )
    return photo._replace(pixels=pixels, metadata=metadata, turn=turn)
