"""Between a frame's planes of integers and RGB floats.

FFmpeg's scaler is not used for this: it rounds or dithers, which a gain of 50 makes plain, and it
blurs the chroma on each trip. Here a frame that is left alone comes back bit for bit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

# The matrices by their code in ITU-T H.273, as the shares of red and blue in the luma.
LUMA_SHARES = {
    1: (0.2126, 0.0722),
    4: (0.30, 0.11),
    5: (0.299, 0.114),
    6: (0.299, 0.114),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
}
BT709, BT601 = 1, 6
# How many pixels share a chroma sample, down and across.
_CHROMA_STEPS = {"yuv420p": (2, 2), "yuv422p": (1, 2)}


class Layout(NamedTuple):
    """How planes hold a picture. `family` is gray, gbrp, yuv420p, yuv422p or yuv444p."""

    family: str
    bits: int
    full_range: bool
    matrix: int

    @property
    def pixel_format(self) -> str:
        return self.family if self.bits == 8 else f"{self.family}{self.bits}le"

    @property
    def dtype(self) -> str:
        return "uint8" if self.bits == 8 else "<u2"

    @property
    def is_yuv(self) -> bool:
        return self.family.startswith("yuv")

    @property
    def chroma_step(self) -> tuple[int, int]:
        return _CHROMA_STEPS.get(self.family, (1, 1))

    def levels(self, plane: int) -> tuple[int, int]:
        """The code that stands for zero in this plane, and how many codes span one unit."""
        scale, is_chroma = 2 ** (self.bits - 8), self.is_yuv and plane > 0
        if self.full_range:
            return 128 * scale * is_chroma, 2**self.bits - 1
        return (128 * scale, 224 * scale) if is_chroma else (16 * scale, 219 * scale)


def to_rgb(planes: Sequence[Tensor], layout: Layout) -> Tensor:
    """`(T, 1, h, w)` planes as `(T, C, H, W)` floats, which may lie outside [0, 1]."""
    values = []
    for index, plane in enumerate(planes):
        zero, span = layout.levels(index)
        values.append(plane.float().sub_(zero).div_(span))
    if not layout.is_yuv:
        return torch.cat([values[-1], *values[:-1]], 1)  # green, blue, red; or grey alone
    luma = values[0]
    blue, red = _enlarged(torch.cat(values[1:], 1), layout.chroma_step, luma).split(1, 1)
    kr, kb = LUMA_SHARES[layout.matrix]
    red, blue = red * (2 - 2 * kr), blue * (2 - 2 * kb)
    return torch.cat([red, (red * kr + blue * kb) / (kr + kb - 1), blue], 1).add_(luma)


def _enlarged(chroma: Tensor, step: tuple[int, int], like: Tensor) -> Tensor:
    """Interpolate smoothly, and then so that each sample is the mean of its pixels again."""
    if step == (1, 1):
        return chroma

    def enlarge(x: Tensor, mode: str) -> Tensor:
        x = F.interpolate(x, scale_factor=step, mode=mode)
        return x[..., : like.shape[-2], : like.shape[-1]]

    smooth = enlarge(chroma, "bilinear")
    return smooth.add_(enlarge(chroma - F.avg_pool2d(smooth, step, ceil_mode=True), "nearest"))


def from_rgb(frames: Tensor, layout: Layout) -> Tensor:
    """`(T, C, H, W)` floats as `(T, samples)` integers, one plane after the other."""
    red, green, blue = frames.expand(-1, 3, -1, -1).split(1, 1)
    if layout.is_yuv:
        kr, kb = LUMA_SHARES[layout.matrix]
        values = [(green * (1 - kr - kb)).add_(red, alpha=kr).add_(blue, alpha=kb)]
        for primary, share in ((blue, kb), (red, kr)):
            chroma = F.avg_pool2d(primary - values[0], layout.chroma_step, ceil_mode=True)
            values.append(chroma.div_(2 - 2 * share))
    else:
        values = [green] if layout.family == "gray" else [green, blue, red]
    planes = []
    for index, value in enumerate(values):
        zero, span = layout.levels(index)
        codes = (value * span).add_(zero).round_().clamp_(0, 2**layout.bits - 1)
        planes.append(codes.to(torch.uint8 if layout.bits == 8 else torch.uint16).flatten(1))
    return torch.cat(planes, 1)
