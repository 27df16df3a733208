"""Smoothing a method's estimates over time, and letting go of them when the scene changes.

A change counts by the share of the picture that takes part in it, not by its size: each cell of a
thumbnail has one vote. So a lamp, however bright, cannot outvote the rest.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch.ops.cells import cell_means, grey, weighted_mean
from lowlight_torch.ops.curves import smoothstep

_CELLS, _SAMPLES = 12, 4  # along the longer side; and along each side of a cell
# Values are compared by their ratio well above this, and by their difference below it.
_SMALL = 1 / 255
_BAR_VOTE = 0.2  # of a flat cell, which may be a bar or padding
# The logarithm of the change at which a cell gives half its vote for a cut; and the shares of the
# votes at which that starts to tell, and at which it is certain.
_CUT_CHANGE, _CUT_SHARES = 0.25, (0.33, 0.53)
# The same for light that is fading, and for light that no longer suits the old estimates at all.
_LIGHT_CHANGES, _LIGHT_SHARES = (0.12, 0.4), (0.3, 0.8)
_HURRY = 2  # how many times faster still a fade is followed
# An estimate further off than this, as a logarithm, is followed no faster.
_MOST_PULL = 0.18


class Thumbnail(NamedTuple):
    """The `to_log` of the lightness of a few large cells, and the weight of each one's vote."""

    light: Tensor
    votes: Tensor

    @staticmethod
    def of(cells: Tensor) -> "Thumbnail":
        side = max(1, max(cells.shape[-2:]) // (_CELLS * _SAMPLES))
        samples = cell_means(grey(cells), side)
        mean = cell_means(samples, _SAMPLES)
        variance = (cell_means(samples.square(), _SAMPLES) - mean.square()).relu()
        flatness = 1 / (1 + variance / (0.01 * (mean + _SMALL)).square())
        return Thumbnail(to_log(mean), 1 - (1 - _BAR_VOTE) * flatness)


class Steady(NamedTuple):
    """The smoothed estimates and thumbnail, as `to_log`, and the last frame's thumbnail."""

    estimates: Tensor
    adapted: Tensor
    light: Tensor
    votes: Tensor


class Smoothed(NamedTuple):
    """The part of `Steady` that depends on all earlier frames."""

    estimates: Tensor
    adapted: Tensor


class Pace(NamedTuple):
    rate: Tensor  # the share of a small change that is followed in one frame
    kept: Tensor  # 0 where the past is to be forgotten

    @staticmethod
    def between(earlier: Thumbnail, now: Thumbnail, inertia: Tensor) -> "Pace":
        """Nothing is kept at a cut, with no inertia, or at the start, when there are no votes."""
        rate = 1 / (1 + inertia * earlier.votes[..., :1, :1].sign())
        cut = _cuts(now.light - earlier.light, now.votes + earlier.votes)
        return Pace(rate, (1 - cut) * (1 - rate**4))


def steadied(now: Thumbnail, found: Tensor, pace: Pace, haste: Tensor, past: Smoothed) -> Smoothed:
    """Move towards one frame's `(..., K, 1, 1)` estimates, each at `haste` times the usual rate."""
    # Brighter and darker cells cancel, so this is a change of light and not a movement.
    change = now.light - past.adapted
    shares = weighted_mean(_vote(torch.cat([change / x for x in _LIGHT_CHANGES], -3)), now.votes)
    fading, relit = smoothstep(shares.abs(), *_LIGHT_SHARES).split(1, -3)
    rate, kept = pace.rate * (1 + _HURRY * fading), pace.kept * (1 - relit)
    estimates = found - kept * _remainder(found - past.estimates, rate * haste)
    return Smoothed(estimates, now.light - kept * _remainder(change, rate))


def _cuts(change: Tensor, votes: Tensor) -> Tensor:
    """1 where most cells have changed since the frame before, and not all alike."""
    uneven = change - weighted_mean(change, votes)
    changed = _vote(change / _CUT_CHANGE) * _vote(uneven / (_CUT_CHANGE / 2))
    return smoothstep(weighted_mean(changed.abs(), votes), *_CUT_SHARES)


def _remainder(error: Tensor, rate: Tensor) -> Tensor:
    """What is left of `error` after one step. The step is bounded, so no jump becomes flicker."""
    return error * (1 - rate.clamp(max=1) * (1 + (error / _MOST_PULL) ** 4) ** -0.25)


def _vote(change: Tensor) -> Tensor:
    cube = change**3
    return cube / (cube.abs() + 1)


def to_log(x: Tensor) -> Tensor:
    """A logarithm that takes zero and negative values too."""
    return (x / _SMALL).asinh()


def from_log(x: Tensor) -> Tensor:
    return _SMALL * x.sinh()
