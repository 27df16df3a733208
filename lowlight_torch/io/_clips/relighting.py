"""Applying a function of sRGB-like frames to the planes of a clip."""

from collections.abc import Callable

from av.video.reformatter import ColorTrc
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch.io._clips.colour import Layout, from_rgb, to_rgb
from lowlight_torch.io._clips.turning import Turn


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
    else:
        result = enhance(legal)
    # What lay outside the range is handed on, so that an untouched picture keeps its very codes.
    return from_rgb(turn.of_frames(frames.sub_(legal).add_(result)), target)
