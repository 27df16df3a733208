"""Antialiased bicubic resizing."""

from collections.abc import Sequence

from torch import Tensor

from lowlight_torch._runtime import bicubic, op


@op
def resize(image: Tensor, size: Sequence[int]) -> Tensor:
    """Resize `(..., H, W)` to `size`, as `interpolate(mode="bicubic", antialias=True)` does.

    That function's backward pass raises in deterministic mode on CUDA; this one's does not.

    >>> ll.ops.resize(torch.rand(3, 40, 60), (20, 30)).shape
    torch.Size([3, 20, 30])
    """
    height, width = size
    if height < 1 or width < 1:
        raise ValueError(f"size must be positive, got {tuple(size)}")
    return bicubic(image, size)
