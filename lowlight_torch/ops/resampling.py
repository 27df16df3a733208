"""Antialiased bicubic resizing, and bilinear enlarging of small grids."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lowlight_torch._kernels import fits_a_plane, kernel
from lowlight_torch._runtime import clamp, interpolate, op, product, separable


def keys(distance: Tensor) -> Tensor:
    """Keys's cubic with a = -1/2, as a sum of truncated powers."""
    near = 1 - distance
    return (near + 1).relu().square() * near / 2 + near.relu().square() * (distance - near)


def _bicubic_taps(
    places: Tensor, source: int, target: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """To shrink, the cubic is stretched. What falls outside the image has no weight."""
    scale, stretch = source / target, max(source / target, 1.0)
    centres = (places.to(dtype) + 0.5) * scale - 0.5
    gaps = torch.arange(math.ceil(4 * stretch), dtype=dtype, device=places.device)
    read = (centres + 1 - 2 * stretch).floor() + gaps[:, None]
    inside = read.clamp(0.0, source - 1.0)
    weights = keys((read - centres).abs() / stretch) * (read == inside).to(dtype)
    return inside.long(), weights / weights.sum(0)


@kernel("resampling.resize", "transposed", suits=fits_a_plane)
@separable(_bicubic_taps)
def _resized(x: Tensor, height: int, width: int) -> Tensor:
    return interpolate(x, (height, width), _bicubic_taps)


@op
def resize(image: Tensor, size: Sequence[int]) -> Tensor:
    """Resize as `interpolate(mode="bicubic", antialias=True)` does.

    On CUDA, that function cannot shrink by more than about 47 times, and its backward pass raises
    in deterministic mode. This one has neither limit.

    Args:
        image: `(..., H, W)`; each plane is taken alone.
        size: The new height and width.

    >>> ll.ops.resize(torch.rand(3, 40, 60), (20, 30)).shape
    torch.Size([3, 20, 30])
    """
    height, width = size
    if height < 1 or width < 1:
        raise ValueError(f"size must be positive, got {tuple(size)}")
    return _resized(image, height, width)


def _centres(places: Tensor, source: int, target: int) -> Tensor:
    return clamp((places + 0.5) * (source / target) - 0.5, 0, source - 1)


def _bilinear_taps(
    places: Tensor, source: int, target: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    centres = _centres(places.to(dtype), source, target)
    first = centres.floor()
    read = torch.stack([first, clamp(first + 1, high=source - 1)]).long()
    return read, torch.stack([1 + first - centres, centres - first])


@kernel("resampling.enlarged", suits=fits_a_plane, is_fusible=True)
@separable(_bilinear_taps)
def enlarged(grid: Tensor, height: int, width: int) -> Tensor:
    """Bilinear interpolation. PyTorch's is slow on a CPU, and its gradient varies on CUDA."""

    def weights(source: int, target: int) -> Tensor:
        old, new = (torch.arange(n, dtype=grid.dtype, device=grid.device) for n in (source, target))
        return (1 - (_centres(new, source, target) - old[:, None]).abs()).relu()

    rows, columns = weights(grid.shape[-2], height), weights(grid.shape[-1], width)
    return product(rows.t(), product(grid, columns))
