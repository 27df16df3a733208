"""The eight EXIF orientations, as views of `(H, W, ...)` arrays."""

import numpy as np

from lowlight_torch.io import _exif, _xmp
from lowlight_torch.io._types import Metadata

# For each orientation: whether to transpose, then the step down the rows and along them.
_TURNS = {
    1: (False, 1, 1),
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
TRANSPOSING = {orientation for orientation, (transpose, _, _) in _TURNS.items() if transpose}
_CORNERS = np.arange(4).reshape(2, 2)


def stated_orientation(metadata: Metadata) -> int:
    """The orientation from EXIF, or else from XMP."""
    return _exif.orientation(metadata.exif) or _xmp.orientation(metadata.xmp) or 1


def turned(stored: np.ndarray, orientation: int) -> np.ndarray:
    """The picture as a viewer shows it."""
    transpose, down, along = _TURNS[orientation]
    return (stored.swapaxes(0, 1) if transpose else stored)[::down, ::along]


def unturned(shown: np.ndarray, orientation: int) -> np.ndarray:
    """The picture as it is stored."""
    transpose, down, along = _TURNS[orientation]
    shown = shown[::down, ::along]
    return shown.swapaxes(0, 1) if transpose else shown


def composed(first: int, second: int) -> int:
    """The one orientation that does what these two do in turn."""
    corners = turned(turned(_CORNERS, first), second)
    return next(each for each in _TURNS if np.array_equal(turned(_CORNERS, each), corners))
