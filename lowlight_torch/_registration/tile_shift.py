"""Moving each tile of an image by a flow, unless its pixels match better where they are.

A tile is read once and then filtered as a whole, which is several times as fast as sampling each
pixel. `grid_sample` also lacks a deterministic backward pass.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._kernels import Table, formula, kernel
from lowlight_torch._runtime import linear, strips_for
from lowlight_torch.ops._cells import FLAT, cell_means, grey, spread, whole_cells
from lowlight_torch.ops._products import plus_product
from lowlight_torch.ops._switches import smoothstep
from lowlight_torch.ops.color import channels, joined
from lowlight_torch.ops.fusion import weighted_sum

# A running mean is interpolated again and again, so the cubic bends this much more, to blur less.
_SHARPNESS = 1.3
_SAMPLES = 4  # A tile's move is checked on a lattice of this many pairs of pixels each way.
# It is undone if under the first share of the change that it makes was wanted, and kept from the
# second on. Noise alone wants a half.
_REFUTED, _CONFIRMED = 0.2, 0.45
_BENEFIT_OF_DOUBT = 0.03  # A change under this share of the misfit proves nothing.


def moved_onto(fixed: Tensor, other: Tensor, flow: Tensor, tile: int) -> tuple[Tensor, Tensor]:
    """`other`, `shifted` where that brings it closer to `fixed`; and the flow that this leaves.

    A flow is found on cells, which do not resolve a fine pattern. Their noise then decides it, and
    a fraction of a pixel is enough to smear the pattern.
    """
    moved, step = shifted(other, flow, tile), tile // _SAMPLES
    # The two of a pair are diagonal neighbours, so that no pattern hides between the samples.
    images = [whole_cells(x, 2) for x in (fixed, other, moved)]
    evidence = _evidence(*(x[..., n::step, n::step] for n in (0, 1) for x in images))
    share, flow = _confirmed(cell_means(evidence, _SAMPLES), flow)
    return _mixed(other, moved, share, tile), flow


@formula(3)
def _evidence(
    fixed: Tensor,
    still: Tensor,
    moved: Tensor,
    next_fixed: Tensor,
    next_still: Tensor,
    next_moved: Tensor,
) -> Tensor:
    """The wanted change squared, its product with the change made, and that one squared."""
    wanted, made = fixed - still, moved - still
    next_wanted, next_made = next_fixed - next_still, next_moved - next_still
    return joined(
        grey(plus_product(wanted * wanted, next_wanted, next_wanted)),
        grey(plus_product(wanted * made, next_wanted, next_made)),
        grey(plus_product(made * made, next_made, next_made)),
    )


@formula(1, 2)
def _confirmed(evidence: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
    misfit, agreement, change = channels(evidence, 3)
    prior = _BENEFIT_OF_DOUBT * misfit + FLAT
    share = smoothstep((agreement + prior) / (change + prior), _REFUTED, _CONFIRMED)
    return share, share * flow


@formula()
def _mixed(still: Tensor, moved: Tensor, share: Table, tile: int) -> Tensor:
    return torch.lerp(still, moved, spread(share, still, tile))


@kernel("warp.by_tiles", extra=((_SHARPNESS,), 1.0))
def shifted(image: Tensor, flow: Tensor, tile: int) -> Tensor:
    """Each tile of `(B, C, H, W)`, fetched by bicubic interpolation from where the flow says."""
    (height, width), flow = image.shape[-2:], flow.nan_to_num().unsqueeze(-1)
    whole, span = flow.detach().floor(), _places(-1, tile + 3, 1, flow)
    tops, lefts = (_places(0, side, tile, flow)[:, None] + span for side in (height, width))
    y = (whole[:, :1] + tops[:, None]).clamp(0, height - 1).long() * width
    x = (whole[:, 1:] + lefts).clamp(0, width - 1).long()[..., :-1]
    weights = _cubic_weights((flow - whole).unsqueeze(2))
    if not (count := len(strips_for([image], 0, {"flow": flow}))):
        return _tiles(image, y, x, weights)[..., :height, :width]
    result = image.new_empty(image.shape)
    rows = -(-flow.shape[-3] // count)
    parts = result.split(rows * tile, -2), *(part.split(rows, -3) for part in (y, x, weights))
    for strip, *given in zip(*parts, strict=True):
        strip.copy_(_tiles(image, *given)[..., : strip.shape[-2], :width])
    return result


def _tiles(image: Tensor, y: Tensor, x: Tensor, weights: Tensor) -> Tensor:
    """Whole tiles, side by side.

    Each tile's pixels lie in one line, since a CPU is slow at many short ones. One spare row makes
    up for what filtering takes off the end of that line.

    Args:
        image: `(B, C, H, W)`.
        y: The first pixel of each row that is read, `(B, 1, rows, columns, tile + 4)`.
        x: The columns that are read, `(B, 1, rows, columns, tile + 3)`.
        weights: Those of four neighbours, down and across, `(B, 2, 4, rows, columns, 1)`.
    """
    index, side = (y[..., None] + x[..., None, :]).flatten(-2), x.shape[-1]
    lines = image.flatten(-2).gather(-1, index.flatten(-3).expand(*image.shape[:-2], -1))
    lines, tile = lines.unflatten(-1, index.shape[-3:]), side - 3
    for step, own in zip((side, 1), weights.split(1, 1), strict=True):
        lines = weighted_sum(_four_windows(lines, step), own)
    tiles = lines[..., : tile * side].unflatten(-1, (tile, side))[..., :tile]
    return tiles.transpose(-3, -2).flatten(-4, -3).flatten(-2)


def _four_windows(x: Tensor, step: int) -> Tensor:
    """Views of each line that start `step` apart, in dimension -4."""

    def apply(x: Tensor) -> Tensor:
        return x.unfold(-1, x.shape[-1] - 3 * step, step).movedim(-2, -4)

    def transpose(grad: Tensor) -> Tensor:  # That of `unfold` has no rule for `vmap`.
        parts = [F.pad(x, (n * step, (3 - n) * step)) for n, x in enumerate(grad.unbind(-4))]
        return sum(parts[1:], parts[0])

    return linear(x, apply, transpose)


def _cubic_weights(t: Tensor) -> Tensor:
    """Keys's, for a place `t` of the way from the second of four pixels to the third.

    Unlike a function of the distance, they have a true gradient at a whole pixel too.
    """
    u = 1 - t
    bend = -_SHARPNESS / 2 * t * u
    first, last = bend * u, bend * t
    second, third = (u + last).sub(first, alpha=2), (t + first).sub(last, alpha=2)
    return torch.cat([first, second, third, last], -4)


def _places(start: int, stop: int, step: int, like: Tensor) -> Tensor:
    return torch.arange(start, stop, step, dtype=like.dtype, device=like.device)
