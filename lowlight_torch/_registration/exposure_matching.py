"""The curves that bring one exposure of a scene to another's tones, as tables for `look_up`.

They match histograms (Grossberg and Nayar, 2003), so they need neither the camera's response nor
exact registration. `match_histogram` does not serve: it cannot leave pixels out, and it sends a
clipped level to the brightest tone that it hides, where these send it to the median one.
"""

import torch
from torch import Tensor

from lowlight_torch.ops.histogram import LEVELS

# About this many pixels are counted.
_SAMPLES = 60_000
# The votes of a pixel of weight one. Whole votes make a table piecewise constant in the images.
VOTES = 64


def sampling_step(image: Tensor) -> int:
    """The step that leaves enough pixels for a histogram. An odd one does not beat with JPEG's."""
    step = 1
    while image.shape[-2] * image.shape[-1] > _SAMPLES * (step + 1) ** 2:
        step += 2
    return step


def sampled(image: Tensor) -> Tensor:
    step = sampling_step(image)
    return image[..., ::step, ::step]


def tone_curves(
    first: Tensor, second: Tensor, weight: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """For each plane, the `(..., 256)` tables from `first` to `second`, and back.

    The images and the weights, which lie in [0, 1], broadcast.
    """
    images = torch.stack(torch.broadcast_tensors(first.detach(), second.detach())).flatten(-2)
    # Clamped as integers, so that not even a NaN can index out of bounds.
    levels = (images * (LEVELS - 1) + 0.5).int().clamp(0, LEVELS - 1).long()
    if weight is None:
        votes = torch.ones_like(levels)
    else:
        votes = (weight.detach().flatten(-2) * VOTES).round().long().expand_as(levels)
    counts = levels.new_zeros(*levels.shape[:-1], LEVELS).scatter_add(-1, levels, votes)
    first, second = counts.unbind()
    return _match(first, second, images.dtype), _match(second, first, images.dtype)


def _match(source: Tensor, target: Tensor, dtype: torch.dtype) -> Tensor:
    """Send each level to the target's value at the rank of its middle pixel."""
    ends = 2 * target.cumsum(-1)  # Ranks are doubled, to stay whole.
    total = ends[..., -1:]
    ranks = torch.minimum((2 * source.cumsum(-1) - source).clamp_min(1), total - 1)
    level = _first_reaching(ends, ranks)
    short = (ends.gather(-1, level) - ranks).to(dtype) / (2 * target.gather(-1, level)).clamp_min(1)
    unchanged = torch.arange(LEVELS, dtype=dtype, device=source.device)
    table = torch.where(total > 0, level.to(dtype) + 0.5 - short, unchanged)
    return table.clamp(0, LEVELS - 1)


def _first_reaching(ends: Tensor, ranks: Tensor) -> Tensor:
    """For each rank, the first level whose end is not below it, or else the last level.

    This is `searchsorted`, which ONNX lacks, by bisection.
    """
    level = torch.zeros_like(ranks)
    for step in (128, 64, 32, 16, 8, 4, 2, 1):
        level = level + step * (ends.gather(-1, level + (step - 1)) < ranks)
    return level
