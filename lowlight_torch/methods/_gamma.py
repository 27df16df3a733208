"""The gamma that gives an image the best contrast, saturation and exposure (Peng et al., Eq. 12).

With C, S and E measured on I^gamma, the objective is the mean over pixels of

    ((4 - C)^2 + (0.5 - S)^2 + (1 - E)^2) / 3 + fidelity * sum over channels of (I - I^gamma)^2.

It is evaluated on five-point stencils at a lattice of pixels, as a function of u = log gamma.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import per_image
from lowlight_torch._contract.settings import Real
from lowlight_torch.ops._pointwise import LOG2_E, Setting, clip, image_mean, multiply_
from lowlight_torch.ops._primitive import needs_gradient, primitive
from lowlight_torch.ops.quality import NEGLIGIBLE
from lowlight_torch.ops.tone import TOE

GAMMA = Real(0.05, 10, optional=True)
FIDELITY = Real(0, 10)

_LOW, _HIGH = math.log(0.2), math.log(5)
_STARTS = 7
_SIGMA = 0.2


def optimal_gamma(image: Tensor, fidelity: Setting) -> Tensor:
    """One gamma in [0.2, 5] for each of `(B, 3, H, W)`, as `(B, 1, 1, 1)`."""
    # Black is a kink, flat below and steep above. relu takes the flat side's gradient; otherwise
    # the few black pixels on the lattice would carry most of the image's.
    stencils, fidelity = _stencils(image).relu(), per_image(fidelity, image)
    u = _minimum(stencils.detach(), fidelity.detach())
    if needs_gradient(stencils, fidelity):
        u = _with_implicit_gradient(u, stencils, fidelity)
    return u.exp()


def _stencils(image: Tensor) -> Tensor:
    """`(B, 5, 3, h, w)`: each lattice pixel, then its four neighbours, mirrored at the border."""

    def lattice(size: int) -> tuple[Tensor, Tensor, Tensor]:
        count = min(size, 128, max(64, size // 4))
        centre = torch.arange(size, 2 * count * size, 2 * size, device=image.device) // (2 * count)
        last = size - 1
        return (
            centre,
            (centre - 1).abs().clamp_max(last),
            (last - (last - 1 - centre).abs()).clamp_min(0),
        )

    (row, above, below), (column, left, right) = (lattice(size) for size in image.shape[-2:])
    rows, columns = (
        torch.stack([row, above, below, row, row]),
        torch.stack([column] * 3 + [left, right]),
    )
    index = rows.unsqueeze(-1) * image.shape[-1] + columns.unsqueeze(-2)
    picked = image.flatten(-2).gather(-1, index.flatten().expand(image.shape[0], 3, -1))
    return picked.unflatten(-1, index.shape).transpose(1, 2).contiguous()


class _Objective(NamedTuple):
    """The objective for fixed stencils, with the logarithm of `ops.power` taken once."""

    stencils: Tensor
    stops: Tensor
    fidelity: Tensor

    def corrected(self, gamma: Tensor) -> Tensor:
        return multiply_((self.stops * (gamma - 1).unsqueeze(-4)).exp2_(), self.stencils)

    def value(self, u: Tensor) -> Tensor:
        corrected = self.corrected(u.exp())
        centre = corrected.select(-4, 0)
        quality = (
            (4 - _laplacian(corrected).abs()).square()
            + (0.5 - ops.saturation(centre)).square()
            + (1 - ops.well_exposedness(centre, _SIGMA)).square()
        )
        change = _channel_sum((centre - self.stencils.select(-4, 0)).square())
        return image_mean(quality / 3 + self.fidelity * change)

    def slope(self, u: Tensor, signs: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The derivative in u, up to a factor, and the Laplacians' signs, which may be held fixed.

        With J = I^gamma and J' = J log I, its derivative in gamma, the terms' derivatives are
            C: 2/3 (L - 4 sign L) L',  L being the Laplacian of the luma of J,
            S: 2/3 (1 - 0.5 / S) mean((J - mean J) J'),
            E: 2/3 (1 - E) E sum((J - 0.5) J') / sigma^2,
            change: 2 fidelity sum((J - I) J').
        """
        gamma = u.exp()
        corrected = self.corrected(gamma)
        rate = corrected * self.stops
        laplacian, centre = _laplacian(corrected), corrected.select(-4, 0)
        if signs is None:
            signs = F.softshrink(laplacian.detach(), NEGLIGIBLE).sign_()
        by_contrast = laplacian.sub(signs, alpha=4)

        chroma, from_grey = centre - centre.mean(-3, keepdim=True), centre - 0.5
        saturation = clip(_channel_sum(chroma * chroma), low=3 * NEGLIGIBLE**2)
        exposedness = _channel_sum(from_grey * from_grey).mul_(-LOG2_E / 2 / _SIGMA**2).exp2_()
        by_channel = (centre - self.stencils.select(-4, 0)) * (3 * self.fidelity)
        by_channel = by_channel.addcmul(chroma, saturation.rsqrt(), value=-(12**-0.5))
        by_channel = by_channel.add_(chroma, alpha=1 / 3).addcmul(
            from_grey, exposedness.addcmul(exposedness, exposedness, value=-1), value=_SIGMA**-2
        )
        total = _channel_sum(by_channel * rate.select(-4, 0)).addcmul(by_contrast, _laplacian(rate))
        return image_mean(total) * gamma, signs


def _objective(stencils: Tensor, fidelity: Tensor) -> _Objective:
    return _Objective(stencils, clip(stencils, low=TOE).log2(), fidelity)


def _laplacian(stencils: Tensor) -> Tensor:
    return ops.luma(stencils.sum(-4).sub_(stencils.select(-4, 0), alpha=5))


def _channel_sum(x: Tensor) -> Tensor:
    return x.sum(-3, keepdim=True)


def _search_log_gamma(stencils: Tensor, fidelity: Tensor) -> Tensor:
    """Descend from the best of a coarse grid, since a photo can have two minima."""
    starts = torch.linspace(_LOW, _HIGH, _STARTS, dtype=stencils.dtype, device=stencils.device)
    sparse = _objective(stencils[..., ::2, ::2].contiguous(), fidelity)
    values = sparse.value(starts.view(-1, *(1,) * fidelity.ndim))
    start = values.argmin(0).to(stencils.dtype) * ((_HIGH - _LOW) / (_STARTS - 1)) + _LOW
    objective = _objective(stencils, fidelity)
    steps = 10 if stencils.dtype == torch.float64 else 5
    return ops.secant_descent(lambda u: objective.slope(u)[0], start, _LOW, _HIGH, steps)


_minimum = primitive(_search_log_gamma, shape=lambda stencils, fidelity: tuple(fidelity.shape))


def _with_implicit_gradient(u: Tensor, stencils: Tensor, fidelity: Tensor) -> Tensor:
    """`u` unchanged, but with the derivatives of the root of the slope.

    A Newton step from the root moves nowhere, yet its derivative is the implicit one,
    -d(slope) / curvature. A second step makes the second derivatives right as well.
    """
    fixed, tracked = (
        _objective(stencils.detach(), fidelity.detach()),
        _objective(stencils, fidelity),
    )
    nudge = torch.finfo(u.dtype).eps ** 0.5
    slope, signs = tracked.slope(u)
    curvature = (fixed.slope(u + nudge, signs)[0] - slope.detach()) / nudge
    # At the ends of the interval the minimum stays put, and on a plateau it has no derivative.
    free = (u > _LOW) & (u < _HIGH) & (curvature > 1e-3)
    rate = free / curvature.clamp_min(1e-3)
    u = u - rate * (slope - slope.detach())
    slope = tracked.slope(u, signs)[0]
    return u - rate * (slope - slope.detach())
