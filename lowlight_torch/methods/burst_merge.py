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
from lowlight_torch._kernels import SAME, Table, Window, formula
from lowlight_torch._registration.clipping import without_fog
from lowlight_torch._registration.flow import TILE, find_flow, overhang, pyramid_of
from lowlight_torch._registration.motion import Frame, compare, least_variance
from lowlight_torch._registration.reference import Roles, sharpest_that_agrees
from lowlight_torch._registration.tile_shift import moved_onto
from lowlight_torch._runtime import require_fixed_size
from lowlight_torch.ops._cells import (
    CELL,
    FLAT,
    at_pixels,
    cell_means,
    grey,
    mean_square,
    spread,
)
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops.color import channels, joined

# The flow is found at half size, or smaller if that would have more pixels than this.
_FINEST_PIXELS = 1_000_000
# Light may differ between the frames by about twice this share, or by this much near black.
_DRIFT, _DARK = 0.05, 2 / 255
_NOISE_MARGIN = 1.5  # The denoiser leaves some grain at the true level.


def _pyramid(burst: Tensor) -> tuple[list[Tensor], int]:
    """The frames as ever smaller greys, and how many times smaller the first are."""
    shrinking = 2
    while burst.shape[-2] * burst.shape[-1] > _FINEST_PIXELS * shrinking**2:
        shrinking *= 2
    return pyramid_of(cell_means(grey(burst), shrinking)), shrinking


def _roles(burst: Tensor, pyramid: list[Tensor], reference: int | Tensor | None) -> Roles:
    if reference is None:
        reference = sharpest_that_agrees(pyramid[0].detach(), pyramid[-1].detach())
    return Roles(burst, reference)


def _flows(burst: Tensor, reference: int | Tensor | None) -> tuple[Roles, Tensor, int]:
    """The roles, the `(B, N - 1, 2, rows, columns)` flows to the others, and their tiles' side."""
    pyramid, shrinking = _pyramid(burst)
    roles = _roles(burst, pyramid, reference)
    others = [roles.others_of(x) for x in pyramid]
    fixed = [
        roles.reference_of(x)[:, None].expand_as(y) for x, y in zip(pyramid, others, strict=True)
    ]
    flows = find_flow(
        [x.flatten(0, 1) for x in fixed], [x.flatten(0, 1) for x in others], shrinking
    )
    return roles, flows.unflatten(0, others[0].shape[:2]), TILE * shrinking


def _relit(frame: Tensor, wanted: Tensor) -> Tensor:
    """Lamps flicker and cameras drift."""
    return _scaled(frame, *map(image_mean, _levels(cell_means(frame, CELL), wanted)))


@formula(SAME, SAME)
def _levels(cells: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Cells that differ by far more than a drift have no say."""
    misfit = mean_square(cells - wanted) / torch.square(_DRIFT * grey(cells + wanted) + _DARK)
    weight = 1 / torch.square(1 + misfit)
    return weight * cells, weight * wanted


@formula()
def _scaled(frame: Tensor, level: Tensor, wanted: Tensor) -> Tensor:
    return frame * ((wanted + _DARK) / (level + _DARK))


@formula(1, 1, 1)
def _weighed(
    downs: Table,
    acrosses: Table,
    side: int,
    grid: Window,
    motion: Tensor,
    distrust: Tensor,
    total: Tensor,
    variance: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """One more frame's share in each cell, the sum of the weights, and the variance left."""
    outside = overhang(spread(downs, motion, side), spread(acrosses, motion, side), grid)
    weight = 1 / (1 + motion + distrust + torch.square(outside))
    share = weight / (total + weight)
    return share, total + weight, torch.square(share) + torch.square(1 - share) * variance


@formula(3)
def _summed(sums: Tensor, noise: Tensor, fog: Tensor, distrust: Tensor) -> Tensor:
    """For the means of the noise and the fog, in which a stray frame has no say."""
    weight = 1 / (1 + distrust)
    return sums + joined(weight * noise, weight * fog, weight)


@formula(1, 1, 1)
def _unevenness(
    variance: Tensor, least: Tensor, noise: Tensor, usual: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """How much to smooth each cell, the share of its noise to keep, and the variance then left.

    A denoiser that follows reads the quietest parts, and would leave the grain of all others.
    """
    left = torch.minimum(variance, least)
    return (
        _NOISE_MARGIN * torch.sqrt(noise * usual * variance + FLAT),
        torch.sqrt(left / variance),
        left,
    )


def _estimate(burst: Tensor, *, reference: Tensor | None) -> dict[str, Tensor]:
    return {"reference": _roles(burst, _pyramid(burst)[0], reference).reference}


@burst_layer
def burst_merge(
    burst: Bracket, *, reference: int | Tensor | None = None, validate_args: bool = True
) -> Tensor:
    """Align a burst of equal exposures and average it, as a phone's night mode does.

    Whatever moved is shown where the reference has it, and is smoothed until its noise is even
    with the rest. The result is as dark as the frames, so keep it in floats until it has been
    brightened.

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
    require_fixed_size(burst, "the search for motion is built for one size")
    roles, flows, tile = _flows(burst, reference)
    fixed = Frame.of(roles.reference_of(burst))
    if not flows.shape[1]:
        return fixed.pixels
    merged, total = fixed.pixels, torch.ones_like(fixed.usual)
    variance, sums = total, total.new_zeros(total.shape[0], 3, 1, 1)
    for frame, flow in zip(roles.each_other(burst), flows.unbind(1), strict=True):
        frame, flow = moved_onto(fixed.pixels, frame, flow, tile)
        frame = _relit(frame, fixed.cells)
        found, (down, across) = compare(fixed, frame), channels(flow, 2)
        share, total, variance = _weighed(
            down, across, tile // CELL, total, found.motion, found.distrust, total, variance
        )
        sums = _summed(sums, found.noise, found.fog, found.distrust)
        merged = merged.lerp(frame, at_pixels(share, frame))
    del frame
    noise, fog = channels(sums[:, :2] / sums[:, 2:], 2)
    least = least_variance(variance)
    level, kept, variance = _unevenness(variance, least, noise, fixed.usual)
    smooth = ops.denoise(merged, at_pixels(level, merged))
    return without_fog(smooth.lerp(merged, at_pixels(kept, merged)), fog, variance)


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
