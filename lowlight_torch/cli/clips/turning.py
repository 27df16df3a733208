"""Turning the pixels as a display matrix asks, for the container that cannot carry one."""

from typing import NamedTuple, Self

from torch import Tensor

from lowlight_torch.cli.clips.frames import VideoSpec
from lowlight_torch.io._types import Refusal


class Turn(NamedTuple):
    """Transpose or not, and then flip along these dimensions."""

    transposes: bool
    flips: tuple[int, ...]

    @classmethod
    def of(cls, display_matrix: tuple[int, ...] | None) -> Self:
        if display_matrix is None:
            return cls(False, ())
        # A player shows the pixel (x, y) at (a x + c y, b x + d y).
        a, b, _, c, d = display_matrix[:5]
        if (a or d) and (b or c):
            raise Refusal("AVI cannot hold its rotation, which is not by a right angle; use MP4")
        return cls(a == 0, tuple(dim for dim, step in ((-1, a + c), (-2, b + d)) if step < 0))

    def of_frames(self, frames: Tensor) -> Tensor:
        frames = frames.mT if self.transposes else frames
        return frames.flip(self.flips) if self.flips else frames

    def of_spec(self, spec: VideoSpec) -> VideoSpec:
        if not self.transposes:
            return spec
        spec = spec._replace(pixel_aspect=1 / spec.pixel_aspect, field_order=None)
        return spec._replace(width=spec.height, height=spec.width)
