"""Finding the homography between two exposures, coarse to fine, in a fixed number of steps.

The two are brought to the tones that both resolve, and their textures are matched by Gauss-Newton
steps (Lucas and Kanade, 1981). On the coarse levels several guesses run side by side, each on its
own part of the frame, so that a large moving subject cannot draw them all. The guess that suits
the most of the whole frame goes on to the fine levels.

The result is rounded to 1/128 of a pixel, well below its error. That makes it piecewise constant
in the images, so no gradient passes through the search.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._registration.exposure_matching import sampled, tone_curves
from lowlight_torch._registration.homography import compose, identity, invert
from lowlight_torch._registration.texture_match import TextureMatch, motion_basis
from lowlight_torch.ops._statistics import block_means
from lowlight_torch.ops.color import luma
from lowlight_torch.ops.histogram import look_up
from lowlight_torch.ops.pyramid import pyramid_down

# The finest level has at most this many pixels, unless that would shrink the photo over four times.
_FINEST_PIXELS, _MOST_SHRINKING = 400_000, 4
# The shorter side of the coarsest level, the shifts tried there, and the least that can be matched.
_COARSEST_SIDE, _MAX_SHIFT, _LEAST_SIDE = 24, 5, 16
# Guesses run on the levels whose shorter side is under this.
_GUESSING_SIDE, _GUESSING_STEPS, _FINE_STEPS = 128, 4, 2
# How large each of a motion's numbers tends to be. It decides what the texture leaves open.
_USUAL_MOTION = (1, 1, 0.05, 0.1, 0.004, 0.004, 0.004, 0.004)
_STEPS_A_PIXEL = 128


class Registration(NamedTuple):
    """What was found for each pair.

    Attributes:
        transform: From the exposure's pixels to the reference's.
        matched: Whether the two show the same scene under it. If not, it means nothing.
        distance: How far it moves the matching texture, in pixels; zero if the frame, or its
            sharp part, matches better unmoved.
    """

    transform: Tensor
    matched: Tensor
    distance: Tensor


def for_registering(image: Tensor) -> Tensor:
    """`(..., C, H, W)` as the shrunk grey `(..., 1, h, w)` that `register` takes."""
    grey = luma(image.detach().expand(*image.shape[:-3], 3, -1, -1))
    return block_means(grey, _shrinking(*image.shape[-2:]))


def register(reference: Tensor, exposures: Tensor, size: Sequence[int]) -> Registration:
    """Register `(B, K, 1, h, w)` exposures to their `(B, 1, 1, h, w)` reference.

    `size` is their height and width before `for_registering`.
    """
    leading, pairs = exposures.shape[:2], torch.cat([reference.expand_as(exposures), exposures], 2)
    if min(pairs.shape[-2:]) < _LEAST_SIDE or leading[1] == 0:
        zeros = pairs.new_zeros(leading)
        return Registration(identity(pairs).expand(*leading, 3, 3), zeros > 0, zeros)
    found = _register_pairs(pairs.flatten(0, 1), *size)
    return Registration(*(x.reshape(leading + x.shape[2:]) for x in found))


def _shrinking(height: int, width: int) -> int:
    factor, most = 1, min(_MOST_SHRINKING, height, width)
    while factor < most and height * width > _FINEST_PIXELS * factor**2:
        factor += 1
    return factor


def _register_pairs(pairs: Tensor, height: int, width: int) -> tuple[Tensor, ...]:
    pyramid = [shared_tones(pairs)]
    while min(pyramid[-1].shape[-2:]) >= 2 * _COARSEST_SIDE:
        pyramid.append(pyramid_down(pyramid[-1]))
    factor, unit = _shrinking(height, width), max(height, width) / 2
    origin = ((factor - width) / 2 / unit, (factor - height) / 2 / unit)
    levels = [TextureMatch(x, origin, factor * 2**i / unit) for i, x in enumerate(pyramid)][::-1]

    coarse = sum(min(x.shape[-2:]) < _GUESSING_SIDE for x in pyramid)
    stiffness = torch.stack([pairs.new_full((), usual**-2) for usual in _USUAL_MOTION])
    motion = _best_guess(levels[:coarse], stiffness, (width / 2 / unit, height / 2 / unit))
    matched = pairs.new_zeros((), dtype=torch.bool)
    for level in levels[coarse:] or levels[-1:]:
        for _ in range(_FINE_STEPS):
            equations, correlations = level.equations(motion)
            motion = _step(motion, equations, stiffness, level.pitch)
        matched = matched | _is_match(correlations)  # The finest may hold nothing but noise.

    motion = (motion * (unit * _STEPS_A_PIXEL)).round() / (unit * _STEPS_A_PIXEL)
    distance = _distance(motion, equations[..., :8]) * unit
    still = _is_still(levels[-1], motion, correlations, stiffness)
    return invert(_in_pixels(motion, height, width)), matched, distance * ~still


def _is_still(level: TextureMatch, motion: Tensor, moved: Tensor, stiffness: Tensor) -> Tensor:
    """Whether the whole frame, or its sharp part, is better off without the motion.

    Soft clouds may fill most of a frame, but it is the sharp ground that would show double.
    """
    rest, sharpness = torch.zeros_like(motion), level.sharpness()
    equations, unmoved = level.equations(rest, sharpness)
    hessian, step = equations[..., :8], _step(rest, equations, stiffness, level.pitch)
    stays = _distance(step, hessian) < _distance(motion, hessian) / 2
    holds = _agreement(unmoved, sharpness) > _agreement(moved, sharpness)
    # Interpolating blurs the moved one, which gives the unmoved one a slight lead.
    return (stays & holds) | (0.9 * _agreement(unmoved) >= _agreement(moved))


def shared_tones(pairs: Tensor) -> Tensor:
    """Give each tone the lesser of its two contrasts, so that what one clips is flat in both."""
    curves = torch.cat(tone_curves(*sampled(pairs).split(1, 1)), 1)
    slopes = (curves[..., 1:] - curves[..., :-1]).clamp_max(1)
    return look_up(pairs, F.pad(slopes, (1, 0)).cumsum(-1))


def _best_guess(
    levels: list[TextureMatch], stiffness: Tensor, corner: tuple[float, float]
) -> Tensor:
    def regions(x: Tensor, y: Tensor) -> Tensor:
        """The whole frame, its centre, and the third along each edge."""
        x, y = torch.broadcast_tensors(x / corner[0], y / corner[1])
        radius = torch.maximum(x.abs(), y.abs())
        thirds = (side > 1 / 3 for side in (x, -x, y, -y))
        return torch.stack([radius <= 1, radius < 0.6, *thirds]).to(x.dtype)

    motions = levels[0].best_shifts(regions(levels[0].x, levels[0].y), _MAX_SHIFT)
    for level in levels:
        votes = regions(*level.centres)
        for step in range(_GUESSING_STEPS):
            everywhere = level is levels[-1] and step > 0
            equations, correlations = level.equations(motions, None if everywhere else votes)
            motions = _step(motions, equations, stiffness, level.pitch)
    best = _agreement(correlations).argmax(-1)
    return motions.gather(1, best[:, None, None].expand(-1, 1, 8))


def _step(motion: Tensor, equations: Tensor, stiffness: Tensor, pitch: float) -> Tensor:
    """A step that is drawn towards no motion, and damped to about a pixel where little matches."""
    damping = identity(motion, 8) * (stiffness + pitch**-2)
    system = equations + F.pad(damping, (0, 1)) - F.pad((stiffness * motion).unsqueeze(-1), (8, 0))
    # Gauss-Jordan: the matrix is positive definite, and torch.linalg may wait for the device.
    for index, is_pivot in enumerate(identity(motion, 8).unsqueeze(-1) > 0):
        row, column = system[..., index, None, :], system[..., index, None]
        row = row / row[..., index, None]
        system = torch.where(is_pivot, row, system - column * row)
    return motion + system[..., 8]


def _is_match(correlations: Tensor) -> Tensor:
    """By chance, blocks are opposed about as often as they are alike."""
    alike, opposed = ((x.relu() ** 3).sum(-1) for x in (correlations, -correlations))
    return alike > 15 * opposed + 2


def _distance(motion: Tensor, hessian: Tensor) -> Tensor:
    """The root mean square of the motion, weighed as the fit weighs each block."""
    energy = (motion.unsqueeze(-1) * hessian * motion.unsqueeze(-2)).sum((-2, -1))
    of_a_shift = (hessian[..., 0, 0] + hessian[..., 1, 1]) / 2
    return (energy.relu() / of_a_shift.clamp_min(1)).sqrt()


def _agreement(correlations: Tensor, weights: Tensor | float = 1) -> Tensor:
    return (weights * correlations.relu().square()).sum(-1)


def _in_pixels(motion: Tensor, height: int, width: int) -> Tensor:
    """The motion's matrix on pixel coordinates."""
    basis, eye = motion_basis(motion), identity(motion)
    to_pixels = eye + basis[2] * (max(height, width) / 2 - 1)
    to_pixels = to_pixels + basis[0] * ((width - 1) / 2) + basis[1] * ((height - 1) / 2)
    change = (motion[..., None, None] * basis).sum(-3)
    return eye + compose(to_pixels, compose(change, invert(to_pixels)))
