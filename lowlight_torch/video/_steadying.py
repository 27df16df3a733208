"""Smoothing a method's estimates over time, and letting go of them when the scene changes.

A change counts by the share of the picture that takes part in it, not by its size: each cell of a
thumbnail has one vote. So a lamp, however bright, cannot outvote the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._migrations import old_names
from lowlight_torch._runtime import clamp
from lowlight_torch.ops._cells import cell_means
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import smoothstep
from lowlight_torch.ops.color import channels, joined

_CELLS, _SAMPLES = 12, 4  # along the longer side; and along each side of a cell
# Values are compared by their ratio well above this, and by their difference below it.
_SMALL = 1 / 255
_BAR_VOTE = 0.2  # of a flat cell, which may be a bar or padding
# The logarithm of the change at which a cell gives half its vote for a cut; and the shares of the
# votes at which that starts to tell, and at which it is certain.
_CUT_CHANGE, _MAYBE_CUT, _SURELY_CUT = 0.25, 0.33, 0.53
# The same for light that is fading, and for light that no longer suits the old estimates at all.
_FADE, _JUMP, _MAYBE_LIGHT, _SURELY_LIGHT = 0.12, 0.4, 0.3, 0.8
_HURRY = 0.5  # In a fade, the estimates lose this share of their lag in each frame.
# An estimate further off than this, as a logarithm, is followed no faster.
_MOST_PULL = 0.12

__getattr__ = old_names(__name__)


class Thumbnail(NamedTuple):
    """The `to_log` of the lightness of a few large cells, and the weight of each one's vote."""

    light: Tensor
    votes: Tensor

    @staticmethod
    def of(greys: Tensor) -> "Thumbnail":
        samples = _with_squares(cell_means(greys, _sample_side(greys.shape[-2:])))
        mean, votes = _mean_and_vote(cell_means(samples, _SAMPLES))
        return Thumbnail(to_log(mean), votes)


def thumbnail_size(cells: Sequence[int]) -> list[int]:
    """For a frame with so many rows and columns of cells."""
    return [-(-count // (_sample_side(cells) * _SAMPLES)) for count in cells]


def _sample_side(cells: Sequence[int]) -> int:
    return max(1, max(cells) // (_CELLS * _SAMPLES))


@formula(2)
def _with_squares(x: Tensor) -> Tensor:
    return joined(x, torch.square(x))


@formula(1, 1)
def _mean_and_vote(moments: Tensor) -> tuple[Tensor, Tensor]:
    mean, square = channels(moments, 2)
    variance = torch.relu(square - torch.square(mean))
    flatness = 1 / (1 + variance / torch.square(0.01 * (mean + _SMALL)))
    return mean, 1 - (1 - _BAR_VOTE) * flatness


class Smoothed(NamedTuple):
    estimates: Tensor  # as `to_log`, `(B, K, 1, 1)`
    known: Tensor  # 0 for each of them that was not estimated for the last frame, and otherwise 1
    adapted: Tensor  # the light of the thumbnail, smoothed likewise


class Pace(NamedTuple):
    rate: Tensor  # the share of a small change that is followed in one frame
    kept: Tensor  # 0 where the past is to be forgotten

    @staticmethod
    def between(earlier: Thumbnail, now: Thumbnail, inertia: Tensor) -> "Pace":
        """Nothing is kept at a cut, with no inertia, or at the start, when there are no votes."""
        overall = image_mean(_change(*earlier, *now))
        changed = image_mean(_uneven_change(*earlier, *now, overall))
        return Pace(*_pace(changed, inertia, earlier.votes[..., :1, :1]))


@formula(2)
def _change(earlier: Tensor, earlier_votes: Tensor, light: Tensor, votes: Tensor) -> Tensor:
    votes = votes + earlier_votes
    return joined((light - earlier) * votes, votes)


@formula(1)
def _uneven_change(
    earlier: Tensor, earlier_votes: Tensor, light: Tensor, votes: Tensor, overall: Tensor
) -> Tensor:
    """Its mean is the share of the cells that have changed, and not as the others have."""
    total, mean_vote = channels(overall, 2)
    change = light - earlier
    changed = _vote(change / _CUT_CHANGE) * _vote((change - total / mean_vote) / (_CUT_CHANGE / 2))
    return torch.abs(changed) * (votes + earlier_votes) / mean_vote


@formula(1, 1)
def _pace(changed: Tensor, inertia: Tensor, any_vote: Tensor) -> tuple[Tensor, Tensor]:
    rate = 1 / (1 + inertia * torch.sign(any_vote))
    cut = smoothstep(changed, _MAYBE_CUT, _SURELY_CUT)
    return rate, (1 - cut) * (1 - torch.square(torch.square(rate)))


def steadied(
    now: Thumbnail, found: Tensor, pace: Pace, speeds: Tensor, past: Smoothed
) -> tuple[Tensor, Tensor]:
    """Move towards one frame's estimates, each at `speeds` times the usual rate.

    Returns the new `estimates` and `adapted`.
    """
    votes = image_mean(_votes_on_light(now.light, past.adapted, now.votes))
    kept, adapted = _adapted(votes, now.light, past.adapted, *pace)
    return _followed(
        found, past.estimates, past.known, speeds, pace.rate, kept[..., :1, :1]
    ), adapted


@formula(3)
def _votes_on_light(light: Tensor, adapted: Tensor, votes: Tensor) -> Tensor:
    """Brighter and darker cells cancel, so this is a change of light and not a movement."""
    change = light - adapted
    return joined(_vote(change / _FADE) * votes, _vote(change / _JUMP) * votes, votes)


@formula(1, 1)
def _adapted(
    votes: Tensor, light: Tensor, adapted: Tensor, rate: Tensor, kept: Tensor
) -> tuple[Tensor, Tensor]:
    """How much of their lag the estimates keep, and the new `adapted`."""
    for_fade, for_jump, total = channels(votes, 3)
    fading = smoothstep(torch.abs(for_fade) / total, _MAYBE_LIGHT, _SURELY_LIGHT)
    kept = kept * (1 - smoothstep(torch.abs(for_jump) / total, _MAYBE_LIGHT, _SURELY_LIGHT))
    return kept * (1 - _HURRY * fading * fading), light - kept * _remainder(light - adapted, rate)


@formula()
def _followed(
    found: Tensor, past: Tensor, known: Tensor, speeds: Tensor, rate: Tensor, kept: Tensor
) -> Tensor:
    return found - kept * known * _remainder(found - past, rate * speeds)


def _remainder(error: Tensor, rate: Tensor) -> Tensor:
    """What is left of `error` after one step. The step is bounded, so no jump becomes flicker."""
    pull = torch.rsqrt(torch.sqrt(1 + torch.square(torch.square(error / _MOST_PULL))))
    return error * (1 - clamp(rate, high=1) * pull)


def _vote(change: Tensor) -> Tensor:
    cube = change * change * change
    return cube / (torch.abs(cube) + 1)


def to_log(x: Tensor) -> Tensor:
    """A logarithm that takes zero and negative values too."""
    return (x / _SMALL).asinh()


def from_log(x: Tensor) -> Tensor:
    return _SMALL * x.sinh()
