"""The gamma that gives an image the best contrast, saturation and exposure (Peng et al., Eq. 12).

With C, S and E measured on I^gamma, the objective is the mean over pixels of

    ((4 - C)^2 + (0.5 - S)^2 + (1 - E)^2) / 3 + fidelity * sum over channels of (I - I^gamma)^2.

It is evaluated on five-point stencils at a lattice of pixels, as a function of u = log gamma.
"""

import math
from typing import Annotated

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import per_image
from lowlight_torch._contract.settings import Real
from lowlight_torch._runtime import (
    Setting,
    at_least,
    at_most,
    clamp,
    exp,
    for_gradient,
    mirror_index,
    stage,
)
from lowlight_torch.ops.curves import gaussian
from lowlight_torch.ops.quality import NEGLIGIBLE, channel_squares
from lowlight_torch.ops.statistics import image_mean, row_means
from lowlight_torch.ops.tone import TOE, toed_power

Gamma = Annotated[Setting | None, Real(0.05, 10, optional=True, usual=1, local=True)]
Fidelity = Annotated[Setting, Real(0, 10)]

_LOW, _HIGH = math.log(0.2), math.log(5)
_STARTS = 7
_SIGMA = 0.2


@stage()
def with_corrected(image: Tensor, *exposures: Tensor, gamma: Setting) -> Tensor:
    """A bracket of these exposures, and then image^gamma."""
    return torch.stack([*exposures, toed_power(image, gamma)], -4)


def optimal_gamma(image: Tensor, fidelity: Setting) -> Tensor:
    """One gamma in [0.2, 5] for each of `(B, 3, H, W)`, as `(B, 1, 1, 1)`."""
    # Black is a kink, flat below and steep above. relu takes the flat side's gradient; otherwise
    # the few black pixels on the lattice would carry most of the image's.
    stencils, fidelity = _stencils(image).relu(), per_image(fidelity, image)
    u = _minimum(stencils.detach(), fidelity.detach())
    return for_gradient(_with_implicit_gradient, u, stencils, fidelity).exp()


def _objective(stencils: Tensor, u: Tensor, fidelity: Tensor) -> Tensor:
    corrected = _corrected(stencils, _logarithms(stencils), u.exp())
    centre = corrected.select(-4, 0)
    quality = (
        (4 - _laplacian(corrected).abs()).square()
        + (0.5 - ops.saturation(centre)).square()
        + (1 - ops.well_exposedness(centre, _SIGMA)).square()
    )
    return image_mean(quality / 3 + fidelity * channel_squares(centre - stencils.select(-4, 0)))


def _slopes(
    stencils: Tensor, logs: Tensor, *, u: Tensor, fidelity: Tensor, signs: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Each row's derivative in u, up to a factor, and the Laplacians' signs, which may be given.

    With J = I^gamma and J' = J log I, its derivative in gamma, the terms' derivatives are
        C: 2/3 (L - 4 sign L) L',  L being the Laplacian of the luma of J,
        S: 2/3 (1 - 0.5 / S) mean((J - mean J) J'),
        E: 2/3 (1 - E) E sum((J - 0.5) J') / sigma^2,
        change: 2 fidelity sum((J - I) J').
    """
    gamma = u.exp()
    corrected = _corrected(stencils, logs, gamma)
    rate = corrected * logs
    laplacian, centre = _laplacian(corrected), corrected.select(-4, 0)
    if signs is None:
        signs = F.softshrink(laplacian.detach(), NEGLIGIBLE).sign()
    by_contrast = laplacian - 4 * signs

    chroma, from_grey = centre - centre.mean(-3, keepdim=True), centre - 0.5
    saturation = clamp(channel_squares(chroma), low=3 * NEGLIGIBLE**2)
    exposedness = gaussian(channel_squares(from_grey), _SIGMA)
    by_channel = (centre - stencils.select(-4, 0)) * (3 * fidelity)
    by_channel = by_channel + from_grey * (exposedness * (1 - exposedness) / _SIGMA**2)
    own_rate = rate.select(-4, 0)
    # The chroma sums to zero, but for rounding, which 1 / S would amplify at a grey pixel.
    by_saturation = chroma * (own_rate - own_rate[..., :1, :, :])
    terms = by_channel * own_rate + by_saturation * (1 / 3 - 12**-0.5 * saturation.rsqrt())
    total = terms.sum(-3, keepdim=True)
    return row_means(total + by_contrast * _laplacian(rate)) * gamma, signs


_row_slopes = stage(halo=None)(_slopes)


def _slope(stencils: Tensor, logs: Tensor, **keywords: Tensor) -> tuple[Tensor, Tensor]:
    rows, signs = _row_slopes(stencils, logs, **keywords)
    return image_mean(rows) * math.log2(math.e), signs


def _logarithms(stencils: Tensor) -> Tensor:
    """Those that `ops.power` would take anew for each gamma."""
    return clamp(stencils, low=TOE).log()


def _corrected(stencils: Tensor, logs: Tensor, gamma: Tensor) -> Tensor:
    return exp(logs, rate=(gamma - 1).unsqueeze(-4)) * stencils


def _laplacian(stencils: Tensor) -> Tensor:
    return ops.luma(stencils.sum(-4) - 5 * stencils.select(-4, 0))


def _stencils(image: Tensor) -> Tensor:
    """`(B, 5, 3, h, w)`: each lattice pixel, then its four neighbours, mirrored at the border."""

    def lattice(size: int) -> tuple[Tensor, ...]:
        count = at_most(at_most(size, 128), at_least(size // 4, 64))
        centre = (2 * torch.arange(count, device=image.device) + 1) * size // (2 * count)
        return centre, *mirror_index(torch.stack([centre - 1, centre + 1]), size)

    (row, above, below), (column, left, right) = (lattice(size) for size in image.shape[-2:])
    rows = torch.stack([row, above, below, row, row])
    columns = torch.stack([column, column, column, left, right])
    index = rows.unsqueeze(-1) * image.shape[-1] + columns.unsqueeze(-2)
    picked = image.flatten(-2).gather(-1, index.flatten().expand(image.shape[0], 3, -1))
    return picked.reshape(image.shape[0], 3, *index.shape).transpose(1, 2).contiguous()


def _minimum(stencils: Tensor, fidelity: Tensor) -> Tensor:
    """Descend from the best of a coarse grid, since a photo can have two minima."""
    spacing = (_HIGH - _LOW) / (_STARTS - 1)
    starts = torch.arange(_STARTS, dtype=stencils.dtype, device=stencils.device) * spacing + _LOW
    sparse = stencils
    for dim in (-2, -1):
        even = 2 * torch.arange((stencils.shape[dim] + 1) // 2, device=stencils.device)
        sparse = sparse.index_select(dim, even)
    values = _objective(sparse, starts.view(-1, 1, 1, 1, 1), fidelity)
    start, logs = values.argmin(0).to(stencils.dtype) * spacing + _LOW, _logarithms(stencils)
    steps = 10 if stencils.dtype == torch.float64 else 5
    return ops.secant_descent(
        lambda u: _slope(stencils, logs, u=u, fidelity=fidelity)[0], start, _LOW, _HIGH, steps
    )


def _with_implicit_gradient(u: Tensor, stencils: Tensor, fidelity: Tensor) -> Tensor:
    """`u` unchanged, but with the derivatives of the root of the slope.

    A Newton step from the root moves nowhere, yet its derivative is the implicit one,
    -d(slope) / curvature. A second step makes the second derivatives right as well.
    """
    logs, nudge = _logarithms(stencils), torch.finfo(u.dtype).eps ** 0.5
    slope, signs = _slope(stencils, logs, u=u, fidelity=fidelity)
    with torch.no_grad():
        further = _slope(stencils, logs, u=u + nudge, fidelity=fidelity, signs=signs)[0]
    curvature = (further.detach() - slope.detach()) / nudge
    # At the ends of the interval the minimum stays put, and on a plateau it has no derivative.
    free = (u > _LOW) & (u < _HIGH) & (curvature > 1e-3)
    rate = free / curvature.clamp_min(1e-3)
    u = u - rate * (slope - slope.detach())
    slope = _slope(stencils, logs, u=u, fidelity=fidelity, signs=signs)[0]
    return u - rate * (slope - slope.detach())
