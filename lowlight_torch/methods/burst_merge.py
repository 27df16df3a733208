"""Merging a hand-held burst of equal exposures into one picture with less noise.

Each frame is moved onto the reference tile by tile, and counts in each cell as far as it agrees
with the reference there. That is the plan of Hasinoff et al. (2016), on sRGB pixels.
"""

from typing import Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Bracket
from lowlight_torch._contract.brackets import burst_layer
from lowlight_torch._contract.module import Method
from lowlight_torch.methods._reference import Roles
from lowlight_torch.ops.cells import cell_means, grey, spread
from lowlight_torch.ops.clipping import without_fog
from lowlight_torch.ops.flow import TILE, Shift, find_flow, overhang
from lowlight_torch.ops.motion import Frame, compare
from lowlight_torch.ops.statistics import image_mean

# The flow is found at half size, or smaller if that would have more pixels than this.
_FINEST_PIXELS = 1_000_000
# Light may differ between the frames by about twice this share, or by this much near black.
_DRIFT, _DARK = 0.05, 2 / 255


def _shrunk(burst: Tensor) -> tuple[Tensor, int]:
    """The frames as small greys, and how many times smaller they are."""
    shrinking = 2
    while burst.shape[-2] * burst.shape[-1] > _FINEST_PIXELS * shrinking**2:
        shrinking *= 2
    return cell_means(grey(burst), shrinking), shrinking


def _roles(burst: Tensor, greys: Tensor, reference: int | Tensor | None) -> Roles:
    """By default the reference has the most detail at a scale where blur shows and noise is low."""
    if reference is None:
        smooth = ops.box_filter(greys.detach(), 1)
        detail = (smooth - ops.box_filter(smooth, 1)).square()
        reference = detail.sum((-3, -2, -1)).argmax(-1)
    return Roles(burst, reference)


def _relit(frame: Tensor, wanted: Tensor) -> Tensor:
    """Lamps flicker and cameras drift. Cells that differ by far more have no say in the factor."""
    cells = cell_means(frame)
    misfit = grey((cells - wanted).square()) / (_DRIFT * grey(cells + wanted) + _DARK).square()
    weight = (1 + misfit) ** -2
    return frame * ((image_mean(weight * wanted) + _DARK) / (image_mean(weight * cells) + _DARK))


def _estimate(burst: Tensor, *, reference: Tensor | None) -> dict[str, Tensor]:
    return {"reference": _roles(burst, _shrunk(burst)[0], reference).reference}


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
    greys, shrinking = _shrunk(burst)
    roles, tile = _roles(burst, greys, reference), TILE * shrinking
    fixed, others = Frame.of(roles.reference_of(burst)), roles.others_of(greys)
    flows = find_flow(roles.reference_of(greys)[:, None].expand_as(others), others, shrinking)
    merged, total, fog = fixed.pixels, torch.ones_like(fixed.usual), torch.zeros_like(fixed.grain)
    for frame, flow in zip(roles.each_other(burst), flows.unbind(1), strict=True):
        moved = _relit(Shift.by(flow, tile, frame).of(frame), fixed.cells)
        found = compare(fixed, moved)
        outside = overhang(flow, tile, fixed.cells)
        weight = 1 / (1 + found.motion + outside.square())
        total, fog = total + weight, fog + found.fog / others.shape[1]
        merged = merged.lerp(moved, spread(weight / total, moved))
    return without_fog(merged, fog, 1 / total)


class BurstMerge(Method, function=burst_merge):
    """`burst_merge` as a layer. Keywords in a call override the settings that it holds.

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
