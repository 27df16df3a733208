"""Finding where an exposure shows something other than the reference does.

In a still scene every pair of values lies near one tone curve. A pixel's disagreement is its
distance from that curve, along whichever exposure's axis is shorter: so detail that one of the two
has clipped, or lost in black, is no disagreement. Regions that disagree strongly are seeds, which
grow through those that disagree weakly (Canny's hysteresis). Every decision is yes or no, so the
result is piecewise constant in the images.
"""

import torch
from torch import Tensor

from lowlight_torch._registration.exposure_matching import VOTES, tone_curves
from lowlight_torch.ops._statistics import block_means
from lowlight_torch.ops.filters import box_filter
from lowlight_torch.ops.histogram import LEVELS, look_up

# Photos are compared at about this shorter side, in cells of 2x2 pixels. Radii below are in cells.
_SIDE, _LEAST_SIDE = 400, 8
# One unit of disagreement: this much in the exposure, and this noise and share in the reference.
_VISIBLE, _NOISE, _SHARE = 0.05, 1 / 255, 0.05
# No cell counts for more units, so that a seed needs an area.
_MOST = 4
# Seeds disagree this many times more than the frame's upper quartile, within these bounds. The
# bar so rises with noise, flare and rippling water.
_ABOVE_USUAL, _LOWEST_BAR, _HIGHEST_BAR = 9, 0.8, 2.1
_SEED_RADIUS, _GROWTH_RADIUS, _GROWTH_STEPS, _GAP_RADIUS, _SEAM_RADIUS = 4, 3, 4, 3, 2
_NEARBY_RADIUS = 32
_BLACK, _CLIPPED = 2.5 / 255, 0.96


def for_comparing(image: Tensor) -> Tensor:
    """Enough of the pixels for `find_ghosts`."""
    step = max(1, (min(image.shape[-2:]) + _SIDE // 2) // _SIDE)
    return image.detach()[..., ::step, ::step]


def find_ghosts(reference: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """Compare `(..., K, C, H, W)` exposures with their `(..., 1, C, H, W)` reference.

    Returns:
        The share of each to replace, as `(..., K, 1, h, w)` at half the resolution, and the tone
        curves from the reference to each, measured on the rest.
    """
    if min(others.shape[-2:]) < _LEAST_SIDE:
        return others.new_zeros(*others.shape[:-3], 1, 1, 1), tone_curves(reference, others)[0]
    peak = _cells(reference).amax(-3, keepdim=True)
    blind = ((peak < _BLACK) | (peak > _CLIPPED)).to(peak.dtype)
    corners = reference[..., 1::2, 1::2], others[..., 1::2, 1::2]
    rough = tone_curves(*corners)
    ghosts, _ = _regions(_disagreement(reference, others, *rough), blind)
    # What moved has bent those curves. It keeps one vote, so that a false alarm can be withdrawn.
    better = tone_curves(*corners, weight=(1 - ghosts).clamp_min(1 / VOTES))
    ghosts, odd = _regions(_disagreement(reference, others, *better), blind)
    # Where the reference shows nothing, only what contradicts it goes, and not a margin as well.
    spared = box_filter(blind * (1 - _dilate(odd, 2)), 1)
    share = box_filter(_dilate(ghosts, _SEAM_RADIUS - 1), _SEAM_RADIUS) * (1 - spared)
    return share, _still_curves(*corners, ghosts, rough[0])


def _still_curves(reference: Tensor, others: Tensor, ghosts: Tensor, rough: Tensor) -> Tensor:
    """The curves of what did not move, and the rough ones beyond the tones that occur there."""
    still = tone_curves(reference, others, 1 - ghosts)[0]
    low = torch.maximum(reference, ghosts).amin((-2, -1)).unsqueeze(-1) - 2 / LEVELS
    high = torch.minimum(reference, 1 - ghosts).amax((-2, -1)).unsqueeze(-1) + 2 / LEVELS
    tones = torch.linspace(0, 1, LEVELS, dtype=still.dtype, device=still.device)
    beyond = torch.where(tones < low, still.minimum(rough), still.maximum(rough))
    return torch.where((tones < low) | (tones > high), beyond, still)


def _disagreement(reference: Tensor, others: Tensor, there: Tensor, back: Tensor) -> Tensor:
    """Signed, for each cell and channel."""
    in_exposure = _cells(others - look_up(reference.expand_as(others), there)) / _VISIBLE
    returned, reference = _cells(look_up(others, back)), _cells(reference)
    in_reference = (returned - reference) / (_NOISE + _SHARE * torch.maximum(returned, reference))
    bound = in_reference.abs().clamp_max(_MOST)
    return torch.minimum(torch.maximum(in_exposure, -bound), bound)


def _regions(disagreement: Tensor, blind: Tensor) -> tuple[Tensor, Tensor]:
    """The ghosts, and every cell that disagrees at all."""
    size = _over_channels(disagreement)
    # Noise, ripples and edges slightly out of register change sign, and cancel in the first term.
    score = _over_channels(box_filter(disagreement, _SEED_RADIUS))
    score = score.lerp(box_filter(size, _SEED_RADIUS), 0.3)
    ranked = score[..., ::_SEED_RADIUS, ::_SEED_RADIUS].flatten(-2).sort().values
    usual = ranked[..., ranked.shape[-1] * 3 // 4, None, None]
    bar = (usual * _ABOVE_USUAL).clamp(_LOWEST_BAR, _HIGHEST_BAR)
    weak = (box_filter(size, 1) > bar / 2).to(size.dtype)

    # Where the reference is blind, a seed needs the word of the other exposures, or motion nearby.
    seeds, dissent = (score > bar).to(size.dtype), _dilate(weak, _SEED_RADIUS)
    sighted = box_filter(blind, _SEED_RADIUS) < 0.25
    alone = (dissent.sum(-4, keepdim=True) == dissent) & (size.shape[-4] > 1)
    motion = _dilate((seeds * sighted).sum(-4, keepdim=True), _NEARBY_RADIUS) > 0
    ghosts = seeds * (alone | motion)
    for _ in range(_GROWTH_STEPS):
        ghosts = _dilate(ghosts, _GROWTH_RADIUS) * weak
    closed = 1 - _dilate(1 - _dilate(ghosts, _GAP_RADIUS + 1), _GAP_RADIUS)
    return closed, (size > 0.5).to(size.dtype)


def _over_channels(disagreement: Tensor) -> Tensor:
    size = disagreement.abs()
    return size.mean(-3, keepdim=True).lerp(size.amax(-3, keepdim=True), 0.3)


def _cells(image: Tensor) -> Tensor:
    return block_means(image, 2)


def _dilate(mask: Tensor, radius: int) -> Tensor:
    return box_filter(mask, radius).sign()
