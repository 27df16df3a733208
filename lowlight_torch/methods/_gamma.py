"""The gamma that gives an image the best contrast, saturation and exposure (Peng et al., Eq. 12).

With C, S and E measured on I^gamma, the objective is the mean over pixels of

    ((4 - C)^2 + (0.5 - S)^2 + (1 - E)^2) / 3 + fidelity * sum over channels of (I - I^gamma)^2.

It is evaluated on five-point stencils at a lattice of pixels, as a function of u = log gamma.
"""

import math
from typing import Annotated

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import per_image
from lowlight_torch._contract.settings import Real
from lowlight_torch._kernels import kernel
from lowlight_torch._runtime import Setting, at_least, at_most, clamp, exp, for_gradient, stage
from lowlight_torch.ops._borders import mirror_index
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import gaussian
from lowlight_torch.ops.color import channel_sum, channels, luma_of_rgb
from lowlight_torch.ops.quality import (
    NEGLIGIBLE,
    SIGMA,
    channel_squares,
    exposedness_of,
    saturation_of,
)
from lowlight_torch.ops.search import secant_step
from lowlight_torch.ops.tone import TOE, toed_power

Gamma = Annotated[Setting | None, Real(0.05, 10, optional=True, usual=1, local=True)]
Fidelity = Annotated[Setting, Real(0, 10)]

_LOW, _HIGH = math.log(0.2), math.log(5)
_STARTS = 7
_LEAST_CURVATURE = 7e-4


@stage()
def with_corrected(image: Tensor, *exposures: Tensor, gamma: Setting) -> Tensor:
    """A bracket of these exposures, and then image^gamma."""
    return torch.stack([*exposures, toed_power(image, gamma)], -4)


def optimal_gamma(image: Tensor, fidelity: Setting) -> Tensor:
    """One gamma in [0.2, 5] for each of `(B, 3, H, W)`, as `(B, 1, 1, 1)`."""
    fidelity, steps = per_image(fidelity, image), 10 if image.dtype == torch.float64 else 5
    rows, columns = _lattice_size(image)
    u = _minimum(image.detach(), fidelity.detach(), rows, columns, steps)
    return for_gradient(_with_implicit_gradient, u, image, fidelity).exp()


def _cost(original: Tensor, J: Tensor, laplacians: Tensor, fidelity: Tensor) -> Tensor:
    """The objective at each pixel. J is I^gamma, and `laplacians` those of its channels."""
    C, S, E = torch.abs(luma_of_rgb(laplacians)), saturation_of(J), exposedness_of(J)
    quality = torch.square(4 - C) + torch.square(0.5 - S) + torch.square(1 - E)
    return quality / 3 + fidelity * channel_squares(J - original)


def _cost_slope(
    original: Tensor,
    J: Tensor,
    laplacians: Tensor,
    rate: Tensor,
    laplacian_rate: Tensor,
    signed: Tensor,
    fidelity: Tensor,
) -> Tensor:
    """3/2 of its derivative in gamma. The sign of the Laplacian is taken from `signed`.

    With the `rate` J' = J log I, and L the Laplacian of the luma of J, the terms' derivatives are
        C: 2/3 (L - 4 sign L) L',
        S: 2/3 (1 - 0.5 / S) mean((J - mean J) J'),
        E: 2/3 (1 - E) E sum((J - 0.5) J') / sigma^2,
        change: 2 fidelity sum((J - I) J').
    """
    signed = luma_of_rgb(torch.detach(signed))
    signs = torch.sign(signed - clamp(signed, -NEGLIGIBLE, NEGLIGIBLE))
    by_contrast = (luma_of_rgb(laplacians) - 4 * signs) * luma_of_rgb(laplacian_rate)

    chroma, from_grey = J - channel_sum(J) / 3, J - 0.5
    over_S = torch.rsqrt(clamp(channel_squares(chroma) / 3, low=NEGLIGIBLE * NEGLIGIBLE))
    E = gaussian(channel_squares(from_grey), SIGMA)
    by_channel = (J - original) * (3 * fidelity) + from_grey * (E * (1 - E) / (SIGMA * SIGMA))
    # The chroma sums to zero, but for rounding, which 1 / S would amplify at a grey pixel.
    red_rate, _, _ = channels(rate, 3)
    by_saturation = chroma * (rate - red_rate) * (1 / 3 - over_S / 6)
    return channel_sum(by_channel * rate + by_saturation) + by_contrast


def _objective(stencils: Tensor, u: Tensor, fidelity: Tensor) -> Tensor:
    J = _corrected(stencils, _logarithms(stencils), u.exp())
    return image_mean(_cost(stencils.select(-4, 0), *_centre_and_laplacian(J), fidelity))


def _slope(
    stencils: Tensor, logs: Tensor, u: Tensor, fidelity: Tensor, signed: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The derivative in u, up to a factor, and the Laplacians whose signs it took."""
    gamma = u.exp()
    corrected = _corrected(stencils, logs, gamma)
    (J, laplacians), rates = (
        _centre_and_laplacian(corrected),
        _centre_and_laplacian(corrected * logs),
    )
    signed = laplacians if signed is None else signed
    slopes = _cost_slope(stencils.select(-4, 0), J, laplacians, *rates, signed, fidelity)
    return image_mean(slopes) * gamma, signed


def _logarithms(stencils: Tensor) -> Tensor:
    """The logarithms that `ops.power` would take anew for each gamma."""
    return clamp(stencils, low=TOE).log()


def _corrected(stencils: Tensor, logs: Tensor, gamma: Tensor) -> Tensor:
    return exp(logs, rate=(gamma - 1).unsqueeze(-4)) * stencils


def _centre_and_laplacian(stencils: Tensor) -> tuple[Tensor, Tensor]:
    centre = stencils.select(-4, 0)
    return centre, stencils.sum(-4) - 5 * centre


def _lattice_size(image: Tensor) -> list[int]:
    return [at_most(at_most(size, 128), at_least(size // 4, 64)) for size in image.shape[-2:]]


def _stencils(image: Tensor, *counts: int) -> Tensor:
    """`(B, 5, 3, h, w)`: each lattice pixel, then its four neighbours, mirrored at the border."""

    def lattice(size: int, count: int) -> tuple[Tensor, ...]:
        centre = (2 * torch.arange(count, device=image.device) + 1) * size // (2 * count)
        return centre, *mirror_index(torch.stack([centre - 1, centre + 1]), size)

    (row, above, below), (column, left, right) = map(lattice, image.shape[-2:], counts)
    rows = torch.stack([row, above, below, row, row])
    columns = torch.stack([column, column, column, left, right])
    index = rows.unsqueeze(-1) * image.shape[-1] + columns.unsqueeze(-2)
    picked = image.flatten(-2).gather(-1, index.flatten().expand(image.shape[0], 3, -1))
    # Black is a kink, flat below and steep above. relu takes the flat side's gradient; otherwise
    # the few black pixels on the lattice would carry most of the image's.
    return picked.reshape(image.shape[0], 3, *index.shape).transpose(1, 2).contiguous().relu()


@kernel("gamma.search", extra=(_LOW, _HIGH, _STARTS, TOE, _cost, _cost_slope, secant_step))
def _minimum(image: Tensor, fidelity: Tensor, rows: int, columns: int, steps: int) -> Tensor:
    """Descend from the best of a coarse grid, since a photo can have two minima."""
    stencils = _stencils(image, rows, columns)
    spacing = (_HIGH - _LOW) / (_STARTS - 1)
    starts = torch.arange(_STARTS, dtype=stencils.dtype, device=stencils.device) * spacing + _LOW
    sparse = stencils
    for dim in (-2, -1):
        even = 2 * torch.arange((stencils.shape[dim] + 1) // 2, device=stencils.device)
        sparse = sparse.index_select(dim, even)
    values = _objective(sparse, starts.view(-1, 1, 1, 1, 1), fidelity)
    start, logs = values.argmin(0).to(stencils.dtype) * spacing + _LOW, _logarithms(stencils)
    return ops.secant_descent(
        lambda u: _slope(stencils, logs, u, fidelity)[0], start, _LOW, _HIGH, steps
    )


def _with_implicit_gradient(u: Tensor, image: Tensor, fidelity: Tensor) -> Tensor:
    """`u` unchanged, but with the derivatives of the root of the slope.

    A Newton step from the root moves nowhere, yet its derivative is the implicit one,
    -d(slope) / curvature. A second step makes the second derivatives right as well.
    """
    stencils = _stencils(image, *_lattice_size(image))
    logs, nudge = _logarithms(stencils), torch.finfo(u.dtype).eps ** 0.5
    slope, signed = _slope(stencils, logs, u, fidelity)
    with torch.no_grad():
        further = _slope(stencils, logs, u + nudge, fidelity, signed)[0]
    curvature = (further.detach() - slope.detach()) / nudge
    # At the ends of the interval the minimum stays put, and on a plateau it has no derivative.
    free = (u > _LOW) & (u < _HIGH) & (curvature > _LEAST_CURVATURE)
    rate = free / curvature.clamp_min(_LEAST_CURVATURE)
    u = u - rate * (slope - slope.detach())
    slope = _slope(stencils, logs, u, fidelity, signed)[0]
    return u - rate * (slope - slope.detach())
