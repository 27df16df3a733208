"""Applying a function of sRGB-like frames to the planes of a clip."""

from collections.abc import Callable

import numpy as np
import torch
from av.video.reformatter import ColorTrc
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch.io._clips.colour import Layout, from_rgb, to_rgb
from lowlight_torch.io._clips.turning import Turn
from lowlight_torch.ops.color import as_rgb, mix_channels

# ITU-R BT.2100's constants, the scene's light at SDR's white (signal 0.75), and BT.2087's matrix.
_A, _B, _C, _DISPLAY_GAMMA, _WHITE = 0.17883277, 0.28466892, 0.55991073, 1.2, 3.17955
_TO_BT709 = ((1.6605, -0.5876, -0.0729), (-0.1246, 1.1329, -0.0083), (-0.0182, -0.1006, 1.1188))
_FROM_BT709 = tuple(map(tuple, np.linalg.inv(_TO_BT709).tolist()))


def relight(
    enhance: Callable[[Tensor], Tensor],
    *planes: Tensor,
    source: Layout,
    transfer: int,
    turn: Turn,
    target: Layout,
) -> Tensor:
    """From `(T, 1, h, w)` planes in one layout to `(T, samples)` in the other."""
    frames = to_rgb(planes, source)
    legal = frames.clamp(0, 1)
    if transfer == ColorTrc.LINEAR:
        result = ops.srgb_to_linear(enhance(ops.linear_to_srgb(legal)))
    elif transfer == ColorTrc.ARIB_STD_B67:
        result = _as_sdr(enhance, legal)
    else:
        result = enhance(legal)
    # What lay outside the range is handed on, so that an untouched picture keeps its very codes.
    return from_rgb(turn.of_frames(frames.sub_(legal).add_(result)), target)


def _as_sdr(enhance: Callable[[Tensor], Tensor], hlg: Tensor) -> Tensor:
    """Enhance the part of a display's light that SDR can show, and add the change to the whole."""
    scene = torch.where(hlg <= 0.5, 4 * hlg**2, ((hlg - _C) / _A).exp() + _B)
    light = as_rgb(scene / _WHITE) ** _DISPLAY_GAMMA
    sdr = mix_channels(light, _TO_BT709).clamp(0, 1)
    change = ops.srgb_to_linear(enhance(ops.linear_to_srgb(sdr))) - sdr
    light = light + mix_channels(change, _FROM_BT709)
    scene = light[:, : hlg.shape[1]].clamp(min=0) ** (1 / _DISPLAY_GAMMA) * _WHITE
    return torch.where(scene <= 1, scene.sqrt() / 2, _A * (scene - _B).log() + _C)
