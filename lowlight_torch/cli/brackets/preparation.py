"""What `lowlight fuse` does before it fuses: aligning, filling what is transparent, deghosting.

The fusions take no mask. A transparent pixel is instead replaced by what the other exposures show
there, so that whatever it held has no weight.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.images import from_float, to_floats
from lowlight_torch._registration.exposure_matching import sampled, tone_curves
from lowlight_torch._registration.ghosts import for_comparing
from lowlight_torch._registration.homography import Warp
from lowlight_torch._registration.reference import Roles
from lowlight_torch.cli.brackets.likeness import is_another_scene, thumbnail
from lowlight_torch.methods.align import TRIPOD_PLAY, find_transforms, move
from lowlight_torch.methods.deghost import remove_ghosts
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops.histogram import look_up

_SEAM_RADIUS = 4
# Less opacity than one 16-bit level is none.
_INVISIBLE = 1e-5
# Detail is what a blur of the first radius removes. Over the second, it correlates by under the
# bar where something has moved, unless it is as faint as noise.
_DETAIL_RADIUS, _MATCH_RADIUS, _SAME_DETAIL, _NOISE = 4, 8, 0.5, 2 / 255


class Prepared(NamedTuple):
    """The exposures to fuse, the fused picture's opacity, and which could not be aligned."""

    exposures: tuple[Tensor, ...]
    alpha: Tensor | None
    unmatched: list[int]


class AnotherScene(Exception):
    """The exposure at `index` does not show what the one at `reference` does."""

    def __init__(self, index: int, reference: int) -> None:
        super().__init__(index, reference)
        self.index, self.reference = index, reference


def prepare_bracket(
    exposures: Sequence[Tensor],
    alphas: Tensor | None,
    *,
    reference: int | None,
    align: bool,
    deghost: bool,
) -> Prepared:
    """Prepare N exposures, each `(1, C, H, W)`, whose opacities are `(1, N, 1, H, W)` floats."""
    if alphas is None and not align and not deghost:
        return Prepared(tuple(exposures), None, [])
    (bracket,) = to_floats([torch.stack(list(exposures), 1)], validate=False)
    if alphas is not None:
        alphas = alphas.to(bracket)
        bracket = _painted_over(bracket, alphas)
    roles = Roles(bracket, reference)

    unmatched, alpha = [], None
    if align:
        matrices, matched = find_transforms(bracket, roles, TRIPOD_PLAY)
        places = torch.arange(len(exposures), device=bracket.device)
        unmatched = roles.others_of(places[None])[~matched].tolist()
        bracket = move(bracket, roles, matrices)
        if alphas is not None:
            moved = map(_moved_alpha, roles.each_other(alphas), matrices.unbind(1))
            alphas = roles.join(roles.reference_of(alphas), moved)
        _require_one_scene(bracket, alphas, unmatched, int(roles.reference))
    if alphas is not None:
        bracket, alpha = _filled(bracket, alphas, roles), alphas.amax(1)
    if deghost:
        cleared = remove_ghosts(bracket, roles)
        bracket = cleared if _shows_motion(bracket, cleared) else bracket
    return Prepared(from_float(bracket, exposures[0].dtype).unbind(1), alpha, unmatched)


def _require_one_scene(
    bracket: Tensor, alphas: Tensor | None, unmatched: list[int], reference: int
) -> None:
    """Work outwards in brightness, since an extreme exposure may resemble only its neighbour."""
    thumbnails = [
        thumbnail(bracket[:, index], None if alphas is None else alphas[:, index])
        for index in range(bracket.shape[1])
    ]
    means = [float(x[:, 0].mean()) for x in thumbnails]
    scene = [thumbnails[reference]]
    for index in sorted(range(len(means)), key=lambda i: abs(means[i] - means[reference])):
        if index == reference:
            continue
        if is_another_scene(thumbnails[index], scene, is_aligned=index not in unmatched):
            raise AnotherScene(index, reference)
        scene.append(thumbnails[index])


def _shows_motion(bracket: Tensor, cleared: Tensor) -> bool:
    """Whether deghosting changed any detail. Flare changes only the tones of a still scene."""
    greys = (ops.luma(for_comparing(x).expand(-1, -1, 3, -1, -1)) for x in (bracket, cleared))
    old, new = (grey - ops.box_filter(grey, _DETAIL_RADIUS) for grey in greys)
    shared, first, second = (
        ops.box_filter(x, _MATCH_RADIUS) + _NOISE**2 for x in (old * new, old * old, new * new)
    )
    return bool((shared < _SAME_DETAIL * (first * second).sqrt()).any())


def _moved_alpha(alpha: Tensor, matrix: Tensor) -> Tensor:
    warp = Warp(alpha, matrix)
    return torch.mul(*warp.at_rows(warp.rows))


def _painted_over(images: Tensor, alphas: Tensor) -> Tensor:
    """Replace transparent pixels by a smooth spread of the visible ones, with no edge to match."""
    visible = alphas > _INVISIBLE
    sums = ops.gaussian_pyramid(images.where(visible, 0) * alphas)
    weights = ops.gaussian_pyramid(alphas)
    paint = image_mean(sums[0]) / image_mean(alphas).clamp_min(_INVISIBLE)
    for index in reversed(range(len(sums))):
        paint = (sums[index] + paint / 4) / (weights[index] + 1 / 4)
        if index:
            paint = ops.pyramid_up(paint, sums[index - 1].shape[-2:])
    return images.where(visible, paint.clamp(0, 1))


def _filled(bracket: Tensor, alphas: Tensor, roles: Roles) -> Tensor:
    """Complete the reference from the exposures nearest to it, and then those from it."""
    fixed, known = roles.reference_of(bracket), roles.reference_of(alphas)
    gaps = (bracket.mean((0, 2, 3, 4)) - fixed.mean()).abs()
    for index in gaps.argsort(stable=True).tolist():
        donor, alpha = bracket[:, index], alphas[:, index]
        fixed = _completed(fixed, _own_share(known, alpha), donor, known * alpha)
        known = torch.maximum(known, alpha)

    def fill(exposure: Tensor, alpha: Tensor) -> Tensor:
        share = _own_share(alpha, known)
        faded = torch.minimum(share, (2 * ops.box_filter(share, _SEAM_RADIUS) - 1).relu())
        return _completed(exposure, faded, fixed, alpha)

    return roles.join(fixed, map(fill, roles.each_other(bracket), roles.each_other(alphas)))


def _completed(image: Tensor, share: Tensor, donor: Tensor, overlap: Tensor) -> Tensor:
    """`share` of the image, and the rest from `donor`, in the tones that it has in the overlap."""
    curves = tone_curves(sampled(donor), sampled(image), sampled(overlap))[0]
    return look_up(donor, curves).lerp(image, share)


def _own_share(alpha: Tensor, other: Tensor) -> Tensor:
    """One wherever the other image is no more opaque, so that a shared soft edge stays as it is."""
    return torch.where(alpha < other, alpha / other.clamp_min(_INVISIBLE), 1)
