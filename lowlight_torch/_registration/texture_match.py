"""How well two exposures match under a homography, block by block, and which way to move it.

Both are reduced to their texture: the difference from the local mean, over the local deviation.
That is the same at any exposure, and zero where one is flat, black or clipped.

Positions are measured from the frame's centre in half its longer side. A motion is eight numbers:
two of shift, then scale, turn, two of shear and two of perspective.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._kernels import kernel
from lowlight_torch._registration.homography import identity, pixel_axes, project
from lowlight_torch.ops._statistics import block_means
from lowlight_torch.ops.filters import box_filter

_TEXTURE_RADIUS = 3
# Fainter texture than one 8-bit level is not raised to full strength.
_FAINT = 1 / 255
# The misfit that remains between blocks that match, as a share of their texture.
_LEAST_MISFIT = 0.05
# Contrast is taken relative to brightness, down to about this level.
_DIM = 0.2


def texture(grey: Tensor) -> Tensor:
    detail = grey - box_filter(grey, _TEXTURE_RADIUS)
    return detail * (box_filter(detail * detail, _TEXTURE_RADIUS) + _FAINT**2).rsqrt()


def motion_basis(like: Tensor) -> Tensor:
    """What each of a motion's numbers adds to the identity matrix, as `(8, 3, 3)`."""
    xx, xy, x, yx, yy, y, px, py, _ = identity(like, 9).unflatten(-1, (3, 3))
    return torch.stack([x, y, xx + yy, yx - xy, xx - yy, xy + yx, px, py])


def _product(first: Tensor, second: Tensor) -> Tensor:
    return first * second


@kernel("motion.try_shifts", extra=(1, _product))
def _shift_scores(parts: Tensor, bordered: Tensor, reach: int) -> Tensor:
    """How well `(P, M, h, w)` parts match under each shift, as `(P, M, downs, acrosses)`."""
    windows = bordered.unfold(2, parts.shape[-2], 1).unfold(3, parts.shape[-1], 1)
    # A row of shifts at a time: all at once would take 700 times the level's memory.
    rows = [_product(parts.unsqueeze(2), row).mean((-2, -1)) for row in windows.unbind(2)]
    return torch.stack(rows, -2)


class TextureMatch:
    """One pyramid level of `(P, 2, h, w)` grey pairs: a reference, then an exposure.

    Its first pixel lies at `origin`, (x, y), and the next `pitch` further. Motions are
    `(P, M, 8)`: M guesses for each pair, from the reference's positions to the exposure's.
    """

    def __init__(self, pairs: Tensor, origin: tuple[float, float], pitch: float) -> None:
        self.reference, self.exposure = texture(pairs).split(1, 1)
        self._reference_grey = pairs[:, :1]
        self.pitch, self.block = pitch, 8 if min(pairs.shape[-2:]) >= 96 else 4
        x, y = pixel_axes(pairs)
        self.x, self.y = x * pitch + origin[0], y * pitch + origin[1]

        # From positions to the pixels of the exposure, which gets a border of one.
        self._bordered = F.pad(self.exposure, (1, 2, 1, 2)).flatten(-2)
        eye, basis = identity(pairs), motion_basis(pairs)
        changes = torch.cat([basis, eye[None]])
        rows = [changes[:, i] / pitch + changes[:, 2] * (1 - origin[i] / pitch) for i in range(2)]
        self._changes, self._unmoved = torch.stack([*rows, changes[:, 2]], 1).split([8, 1])

        grid = torch.stack(torch.broadcast_tensors(self.x, self.y))
        self.centres = self._block_means(grid[:, 1:-1, 1:-1])
        moved = (basis.unsqueeze(-1) * F.pad(self.centres, (0, 0, 0, 1), value=1)).sum(-2)
        # The pixels that each number moves each block by, across and down, as (8, blocks).
        self._flows = ((moved[:, :2] - moved[:, 2:] * self.centres) / pitch).unbind(1)

    def best_shifts(self, regions: Tensor, max_shift: int) -> Tensor:
        """For each of `(M, h, w)` regions, the best shift by up to `max_shift` whole pixels."""
        bordered = F.pad(self.exposure, (max_shift,) * 4)
        scores = _shift_scores(self.reference * regions, bordered, max_shift).flatten(-2)
        best, side = scores.argmax(-1), 2 * max_shift + 1
        shifts = torch.stack([best % side, best // side], -1) - max_shift
        return F.pad(shifts.to(scores.dtype) * self.pitch, (0, 6))

    def sharpness(self) -> Tensor:
        """From 0 for the reference's soft blocks to 1 for its sharpest, as `(P, 1, blocks)`."""
        grey = self._reference_grey
        fine = (grey - box_filter(grey, 1)) ** 2
        fine, brightness = (self._block_means(x[..., 1:-1, 1:-1]) for x in (fine, grey))
        contrast = fine / (brightness + _DIM) ** 2
        # The ninth decile and not the greatest, which a date stamp or a black bar would set.
        sharp = contrast.sort().values[..., contrast.shape[-1] * 9 // 10, None]
        ratio = (4 * contrast / (sharp + _FAINT**2 / 25)) ** 2
        return (ratio / (1 + ratio)) ** 2

    def equations(self, motion: Tensor, votes: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The `(P, M, 8, 9)` normal equations of a Gauss-Newton step, and the correlations.

        The slopes are the mean of the two images' (Benhimane and Malis, 2004). A block counts for
        less the worse it fits, which leaves out noise, clipping and what moved. The correlations
        say how alike each block is under the motion, from -1 to 1, as `(P, M, blocks)`.
        """
        both, error = self._sum_and_difference(motion)
        correlation = self._correlations(both, error)
        weight = (
            correlation.relu() ** 3 / (1 + _LEAST_MISFIT - correlation) * (self.block / 16) ** 2
        )
        if votes is not None:
            weight = weight * votes
        across = both[..., 1:-1, 2:] - both[..., 1:-1, :-2]
        down = both[..., 2:, 1:-1] - both[..., :-2, 1:-1]
        products = (across, across), (across, down), (down, down), (across, error), (down, error)
        means = torch.stack([self._block_means(a * b) for a, b in products], -2)
        xx, xy, yy, xe, ye = (means * weight.unsqueeze(-2)).split(1, -2)

        flow_x, flow_y = self._flows
        pull_x = torch.cat([xx * flow_x + xy * flow_y, 4 * xe], -2).unsqueeze(-3)
        pull_y = torch.cat([xy * flow_x + yy * flow_y, 4 * ye], -2).unsqueeze(-3)
        along_x = (flow_x[:, None] * pull_x).sum(-1)
        return along_x + (flow_y[:, None] * pull_y).sum(-1), correlation

    def _correlations(self, both: Tensor, error: Tensor) -> Tensor:
        alike, unlike = (self._block_means(x * x) for x in (both[..., 1:-1, 1:-1], error))
        return (alike - unlike) / (alike + unlike + _LEAST_MISFIT)

    def _sum_and_difference(self, motion: Tensor) -> tuple[Tensor, Tensor]:
        exposure = self._sample((motion[..., None, None] * self._changes).sum(-3) + self._unmoved)
        return self.reference + exposure, (self.reference - exposure)[..., 1:-1, 1:-1]

    def _sample(self, matrix: Tensor) -> Tensor:
        """The exposure, interpolated linearly, and zero outside."""
        height, width = self.exposure.shape[-2:]
        u, v = (place.flatten(-2).nan_to_num() for place in project(matrix, self.x, self.y))
        u, v = u.clamp(0, width + 1), v.clamp(0, height + 1)
        stride = width + 3
        index = v.long() * stride + u.long()
        pixels = self._bordered.expand(-1, matrix.shape[1], -1)
        a, b, c, d = (pixels[..., tap:].gather(-1, index) for tap in (0, 1, stride, stride + 1))
        u, v = u.frac(), v.frac()
        return a.lerp(b, u).lerp(c.lerp(d, u), v).unflatten(-1, (height, width))

    def _block_means(self, x: Tensor) -> Tensor:
        return block_means(x, self.block).flatten(-2)
