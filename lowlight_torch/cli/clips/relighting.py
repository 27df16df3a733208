"""Applying a function of sRGB-like frames to the planes of a clip."""

from collections.abc import Callable

import numpy as np
import torch
from av.video.reformatter import ColorTrc
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch.cli.clips.colour import Layout, from_rgb, to_rgb
from lowlight_torch.cli.clips.frames import UNSPECIFIED, VideoSpec
from lowlight_torch.cli.clips.turning import Turn
from lowlight_torch.io._colour import to_srgb_primaries
from lowlight_torch.ops.color import as_rgb, mix_channels

# ITU-R BT.2100's constants, and the scene's light at SDR's white (signal 0.75).
_A, _B, _C, _DISPLAY_GAMMA, _WHITE = 0.17883277, 0.28466892, 0.55991073, 1.2, 3.17955
_BT2020 = 9


def relight(
    enhance: Callable[[Tensor], Tensor],
    source: Layout,
    spec: VideoSpec,
    turn: Turn,
    target: Layout,
    *planes: Tensor,
) -> Tensor:
    """From `(T, 1, h, w)` planes in one layout to `(T, samples)` in the other."""
    frames = to_rgb(planes, source)
    legal = frames.clamp(0, 1)
    if spec.transfer == ColorTrc.LINEAR:
        result = ops.srgb_to_linear(enhance(ops.linear_to_srgb(legal)))
    elif spec.transfer == ColorTrc.ARIB_STD_B67:
        result = _as_sdr(
            enhance, legal, _BT2020 if spec.primaries == UNSPECIFIED else spec.primaries
        )
    else:
        result = enhance(legal)
    # What lay outside the range is handed on, so that an untouched picture keeps its very codes.
    return from_rgb(turn.of_frames(frames.sub_(legal).add_(result)), target)


def _as_sdr(enhance: Callable[[Tensor], Tensor], hlg: Tensor, primaries: int) -> Tensor:
    """Enhance the part of a display's light that SDR can show, and add the change to the whole."""
    scene = torch.where(hlg <= 0.5, 4 * hlg**2, ((hlg - _C) / _A).exp() + _B)
    light = as_rgb(scene / _WHITE) ** _DISPLAY_GAMMA
    matrix = to_srgb_primaries(primaries)
    there, back = (tuple(map(tuple, x.tolist())) for x in (matrix, np.linalg.inv(matrix)))
    sdr = mix_channels(light, there).clamp(0, 1)
    change = ops.srgb_to_linear(enhance(ops.linear_to_srgb(sdr))) - sdr
    light = light + mix_channels(change, back)
    scene = light[:, : hlg.shape[1]].clamp(min=0) ** (1 / _DISPLAY_GAMMA) * _WHITE
    return torch.where(scene <= 1, scene.sqrt() / 2, _A * (scene - _B).log() + _C)
