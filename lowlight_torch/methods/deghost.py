"""Removing what moved between the exposures of a registered bracket.

Where `_registration/ghosts.py` finds that an exposure disagrees with the reference, the
reference stands in for it, brought to its tones.
"""

from typing import Any

from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Bracket
from lowlight_torch._contract.brackets import bracket_layer
from lowlight_torch._contract.module import Method
from lowlight_torch._registration.ghosts import find_ghosts, for_comparing
from lowlight_torch._registration.reference import Roles
from lowlight_torch._runtime import stage
from lowlight_torch.ops.histogram import look_up

# The reference's levels at which a curve's gain tells how much noise it will bring up.
_SHADOWS = range(4, 40)
_MOST_SMOOTHING = 0.4


def remove_ghosts(bracket: Tensor, roles: Roles) -> Tensor:
    """The bracket, with the reference standing in for whatever disagrees with it."""
    compared = for_comparing(bracket)
    ghosts, curves = find_ghosts(roles.reference_of(compared)[:, None], roles.others_of(compared))
    shares = ops.resize(ghosts, bracket.shape[-2:])
    return _replace(bracket, shares, roles=roles, curves=curves)


@stage(halo=1)
def _replace(bracket: Tensor, shares: Tensor, *, roles: Roles, curves: Tensor) -> Tensor:
    fixed = roles.reference_of(bracket)

    def replace(exposure: Tensor, share: Tensor, curves: Tensor) -> Tensor:
        stand_in = look_up(fixed, curves)
        stand_in = stand_in.lerp(ops.box_filter(stand_in, 1), _smoothing(curves))
        return exposure.lerp(stand_in, share.clamp(0, 1))

    others = map(replace, roles.each_other(bracket), shares.unbind(1), curves.unbind(1))
    return roles.join(fixed, others)


def _smoothing(curves: Tensor) -> Tensor:
    """Shadows lifted more than twofold are noisier than the exposure that they stand in for."""
    lifted = curves[..., _SHADOWS.start : _SHADOWS.stop].sum(-1).mean(-1)
    gain = lifted[..., None, None, None] / sum(_SHADOWS)
    return ((gain - 2) / 3).clamp(0, 1) * _MOST_SMOOTHING


def _estimate(bracket: Tensor, *, reference: Tensor | None) -> dict[str, Tensor]:
    return {"reference": Roles(bracket, reference).reference}


@bracket_layer
def deghost(
    bracket: Bracket, *, reference: int | Tensor | None = None, validate_args: bool = True
) -> Any:
    """Show whatever moved where the reference has it, in every exposure.

    The reference comes back unchanged. The others keep the detail that it has clipped or lost in
    black.

    Args:
        bracket: Aligned exposures in any order, as `(..., N, C, H, W)`, or as a sequence of
            images, which comes back as a list.
        reference: The index of the exposure to trust, or a tensor with one per bracket. By default
            the middle exposure by brightness.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = torch.rand(3, 128, 128) / 2
    >>> dark = scene / 2
    >>> dark[:, 20:40, 20:40] = 0.9  # A passer-by.
    >>> dark, _ = ll.functional.deghost([dark, scene])
    >>> torch.allclose(dark, scene / 2, atol=0.03)
    True
    """
    assert isinstance(bracket, Tensor)
    return remove_ghosts(bracket, Roles(bracket, reference))


class Deghost(Method, function=deghost):
    """`deghost` as a layer. Keywords in a call override the settings that it holds.

    >>> fuse = torch.nn.Sequential(ll.Align(), ll.Deghost(), ll.MertensFusion())
    >>> fuse(torch.rand(2, 4, 3, 32, 32)).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self, reference: int | Tensor | None = None, *, validate_args: bool = True
    ) -> None:
        super().__init__(locals())

    def forward(self, bracket: Bracket, **overrides: Any) -> Any:
        return self._forward(bracket, **overrides)

    def estimate(self, bracket: Bracket, **overrides: Any) -> dict[str, Tensor]:
        """Each bracket's `reference`. Passing it back gives the same result."""
        return self._estimate(_estimate, bracket, **overrides)
