"""Merging a hand-held burst of equal exposures into one picture with less noise.

Each frame is moved onto the reference tile by tile, and counts in each cell as far as it agrees
with the reference there. That is the plan of Hasinoff et al. (2016), on sRGB pixels.
"""

from typing import Any

from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Bracket
from lowlight_torch._contract.brackets import burst_layer
from lowlight_torch._contract.module import Method
from lowlight_torch._runtime import clamp_keeping_gradient
from lowlight_torch.methods._reference import Roles
from lowlight_torch.ops.cells import spread
from lowlight_torch.ops.flow import find_flow, for_following, overhang, shifted, tile_side
from lowlight_torch.ops.motion import motion

_MOTION_WEIGHT = 1.0


def _roles(burst: Tensor, greys: Tensor, reference: int | Tensor | None) -> Roles:
    """By default the reference has the most detail at a scale where blur shows and noise is low."""
    if reference is None:
        smooth = ops.box_filter(greys.detach(), 1)
        detail = (smooth - ops.box_filter(smooth, 1)).square()
        reference = detail.sum((-3, -2, -1)).argmax(-1)
    return Roles(burst, reference)


def _estimate(burst: Tensor, *, reference: Tensor | None) -> dict[str, Tensor]:
    return {"reference": _roles(burst, for_following(burst), reference).reference}


@burst_layer
def burst_merge(
    burst: Bracket, *, reference: int | Tensor | None = None, validate_args: bool = True
) -> Tensor:
    """Align a burst of equal exposures and average it, as a phone's night mode does.

    Whatever moved is shown where the reference has it, with the reference's noise. The result is
    as dark as the frames, so keep it in floats until it has been brightened.

    Args:
        burst: Frames of one exposure, as `(..., N, C, H, W)` or as a sequence of images.
        reference: The index of the frame to register to, or a tensor with one per burst. By
            default the sharpest frame.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> scene = ll.ops.resize(torch.rand(3, 16, 16), (64, 64)) / 4 + 0.1
    >>> burst = [scene.roll(n, -1) + torch.randn(3, 64, 64) / 50 for n in range(6)]
    >>> merged = ll.functional.burst_merge(burst, reference=0)
    >>> bool((merged - scene).std() < 0.6 * (burst[0] - scene).std())
    True
    """
    assert isinstance(burst, Tensor)
    greys, tile = for_following(burst), tile_side(burst)
    roles = _roles(burst, greys, reference)
    fixed, others = roles.reference_of(burst), roles.others_of(greys)
    flows = find_flow(roles.reference_of(greys)[:, None].expand_as(others), others, tile)
    merged, total = fixed, fixed.new_ones(())
    for frame, flow in zip(roles.each_other(burst), flows.unbind(1), strict=True):
        moved = shifted(frame, flow, tile)
        doubt = motion(fixed, moved)[0] + overhang(frame, flow, tile).square()
        weight = 1 / (1 + _MOTION_WEIGHT * doubt)
        total = total + weight
        merged = merged.lerp(moved, spread(weight / total, moved))
    return clamp_keeping_gradient(merged)


class BurstMerge(Method, function=burst_merge):
    """`burst_merge` as a layer. Keywords in a call override the settings that it holds.

    Args:
        reference: The index of the frame to register to, or a tensor with one per burst. By
            default the sharpest frame.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> night_mode = torch.nn.Sequential(ll.BurstMerge(), ll.AutoEnhance())
    >>> night_mode(torch.rand(2, 8, 3, 32, 32) / 8).shape
    torch.Size([2, 3, 32, 32])
    """

    def __init__(
        self, reference: int | Tensor | None = None, *, validate_args: bool = True
    ) -> None:
        super().__init__(locals())

    def forward(self, burst: Bracket, **overrides: Any) -> Tensor:
        return self._forward(burst, **overrides)

    def estimate(self, burst: Bracket, **overrides: Any) -> dict[str, Tensor]:
        """Each burst's `reference`. Passing it back gives the same result."""
        return self._estimate(_estimate, burst, **overrides)
