"""Registering a hand-held bracket to one of its exposures.

Each exposure is moved by one homography, found by `_registration/alignment.py`. The margin that
it then leaves bare is filled from the reference, brought to its tones.
"""

from typing import Any

import torch
from torch import Tensor

from lowlight_torch._contract.boundary import Bracket
from lowlight_torch._contract.brackets import bracket_layer
from lowlight_torch._contract.module import Method
from lowlight_torch._registration.alignment import for_registering, register
from lowlight_torch._registration.exposure_matching import sampled, sampling_step, tone_curves
from lowlight_torch._registration.homography import Warp, compose, identity, invert
from lowlight_torch._registration.reference import Roles
from lowlight_torch._runtime import require_fixed_size, stage
from lowlight_torch.ops.histogram import look_up

# Exposures from a tripod lie up to this many pixels apart.
TRIPOD_PLAY = 0.75
# No motion below this many pixels is worth the sharpness that resampling costs.
_NEGLIGIBLE = 0.1


def find_transforms(bracket: Tensor, roles: Roles, tolerance: float) -> tuple[Tensor, Tensor]:
    """The `(B, N - 1, 3, 3)` transforms worth applying, and which exposures matched at all."""
    greys = for_registering(bracket)
    found = register(roles.reference_of(greys)[:, None], roles.others_of(greys), bracket.shape[-2:])
    moved = found.matched & (found.distance > _NEGLIGIBLE)
    hand_held = (moved & (found.distance > tolerance)).any(-1, keepdim=True)
    applied = (moved & hand_held)[..., None, None]
    return torch.where(applied, found.transform, identity(bracket)), found.matched


def move(bracket: Tensor, roles: Roles, matrices: Tensor) -> Tensor:
    """Warp all but the reference by their `(B, N - 1, 3, 3)` matrices, and fill their margins."""
    fixed = roles.reference_of(bracket)

    def moved(exposure: Tensor, matrix: Tensor) -> Tensor:
        warp = Warp(exposure, matrix)
        curves = tone_curves(sampled(fixed), *warp.thinned(sampling_step(fixed)))[0]
        return _warp_over(fixed, warp.rows, warp=warp, curves=curves)

    return roles.join(fixed, map(moved, roles.each_other(bracket), matrices.unbind(1)))


@stage()
def _warp_over(reference: Tensor, rows: Tensor, *, warp: Warp, curves: Tensor) -> Tensor:
    return look_up(reference, curves).lerp(*warp.at_rows(rows))


def _transforms(bracket: Tensor, roles: Roles, given: Tensor | None, tolerance: float) -> Tensor:
    if given is None:
        return find_transforms(bracket, roles, tolerance)[0]
    return compose(invert(roles.reference_of(given)[:, None]), roles.others_of(given))


def _estimate(
    bracket: Tensor, *, reference: Tensor | None, transforms: Tensor | None, tolerance: float
) -> dict[str, Tensor]:
    roles = Roles(bracket, reference)
    unmoved = identity(bracket) + bracket.new_zeros(bracket.shape[0], 1, 1)
    matrices = roles.join(unmoved, _transforms(bracket, roles, transforms, tolerance).unbind(1))
    return {"transforms": matrices, "reference": roles.reference}


@bracket_layer
def align(
    bracket: Bracket,
    *,
    reference: int | Tensor | None = None,
    transforms: Tensor | None = None,
    tolerance: float = TRIPOD_PLAY,
    validate_args: bool = True,
) -> Any:
    """Undo the camera's shift, turn, zoom and mild perspective between a bracket's exposures.

    The reference comes back unchanged. So does an exposure with nothing to match, and a bracket
    from a tripod.

    Args:
        bracket: Exposures in any order, as `(..., N, C, H, W)`, or as a sequence of images, which
            comes back as a list.
        reference: The index of the exposure to register to, or a tensor with one per bracket. By
            default the middle exposure by brightness.
        transforms: `(..., N, 3, 3)` homographies, each from an exposure's pixels (x, y, 1) to the
            reference's, as `warp_perspective` takes them in kornia. Estimated by default.
        tolerance: A bracket in which no exposure moved by more than this many pixels is taken to
            come from a tripod.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = ll.ops.binomial_blur(torch.rand(3, 64, 64))
    >>> dark, _ = ll.functional.align([scene.roll(3, -1) / 2, scene])
    >>> torch.allclose(dark, scene / 2, atol=0.02)
    True
    """
    assert isinstance(bracket, Tensor)
    require_fixed_size(bracket, "the search and the warp are built for one size")
    roles = Roles(bracket, reference)
    return move(bracket, roles, _transforms(bracket, roles, transforms, tolerance))


class Align(Method, function=align):
    """`align` as a layer. Keywords in a call override the settings that it holds.

    >>> fuse = torch.nn.Sequential(ll.Align(), ll.MertensFusion())
    >>> fuse(torch.rand(2, 4, 3, 32, 32)).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self,
        reference: int | Tensor | None = None,
        *,
        transforms: Tensor | None = None,
        tolerance: float = TRIPOD_PLAY,
        validate_args: bool = True,
    ) -> None:
        super().__init__(locals())

    def forward(self, bracket: Bracket, **overrides: Any) -> Any:
        return self._forward(bracket, **overrides)

    def estimate(self, bracket: Bracket, **overrides: Any) -> dict[str, Tensor]:
        """Each bracket's `transforms` and `reference`. Passing them back gives the same result.

        An exposure that is left alone has the identity.
        """
        return self._estimate(_estimate, bracket, **overrides)
