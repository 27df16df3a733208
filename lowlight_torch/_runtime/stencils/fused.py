"""What the compiler runs in place of convolutions, which it neither fuses nor keeps from TF32."""

from torch import Tensor

from lowlight_torch._runtime.pointwise import materialize
from lowlight_torch._runtime.stencils.borders import at_rows, neighbour, steps
from lowlight_torch._runtime.stencils.cpu import channel_variance, mirrored_symmetric, mix_channels

__all__ = ["channel_variance", "laplacian", "mix_channels"]


def laplacian(x: Tensor) -> Tensor:
    def neighbours(x: Tensor, dim: int) -> Tensor:
        size = x.shape[dim]
        before, after = (neighbour(steps(size, x), gap, size) for gap in (-1, 1))
        return at_rows(x, before, dim) + at_rows(x, after, dim)

    return mirrored_symmetric(
        materialize(x), lambda x: neighbours(x, -2) + neighbours(x, -1) - 4 * x
    )
