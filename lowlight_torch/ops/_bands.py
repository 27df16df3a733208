"""Running a local computation on a large image one band of rows at a time.

On a CPU, the page faults of a fresh full-size temporary cost ten times the arithmetic that fills
it. A band's temporaries are recycled by the allocator and stay in cache, and they bound the memory.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lowlight_torch.ops._primitive import under_func_transform

CPU_BAND_PIXELS = 400_000
# Accelerators recycle memory anyway, and want fewer, larger kernels.
DEVICE_BAND_PIXELS = 4_000_000

# glibc recycles only blocks up to the largest that it has seen freed, 32 MB at most. Freeing one,
# untouched, spares a young process the page faults that an older one is spared anyway.
bytes(31 * 2**20)


def by_bands(
    function: Callable[..., Tensor], *images: Tensor, reach: int = 0, out: Tensor | None = None
) -> Tensor:
    """`function(*images)`, where no result depends on rows more than `reach` away."""
    outs = None if out is None else (out,)
    return all_by_bands(lambda *bands: (function(*bands),), *images, reach=reach, outs=outs)[0]


def all_by_bands(
    function: Callable[..., tuple[Tensor, ...]],
    *images: Tensor,
    reach: int = 0,
    outs: tuple[Tensor, ...] | None = None,
) -> tuple[Tensor, ...]:
    """`by_bands` for several results.

    The first image sets the height. Other images and the results have that height or, given a
    reach, half of it, as the next pyramid level has. `outs` is memory that may be reused.
    """
    if torch.compiler.is_compiling() or under_func_transform():
        return function(*images)
    height, width = images[0].shape[-2:]
    reach += reach % 2
    pixels = CPU_BAND_PIXELS if images[0].is_cpu else DEVICE_BAND_PIXELS
    count = height // max(pixels // width, 8 * reach, 2)
    if count < 2:
        return function(*images)

    def rows(x: Tensor, full_height: int, start: int, stop: int) -> Tensor:
        halved = x.shape[-2] != full_height
        return x[..., start // 2 : (stop + 1) // 2, :] if halved else x[..., start:stop, :]

    edges = [height * index // count // 2 * 2 for index in range(count)]
    for top, bottom in zip(edges, [*edges[1:], height], strict=True):
        start, stop = max(top - reach, 0), min(bottom + reach, height)
        pieces = function(*(rows(image, height, start, stop) for image in images))
        if any(piece.requires_grad for piece in pieces):
            # Autograd keeps the temporaries anyway, and would give each band a full-size gradient.
            return function(*images)
        if outs is None:
            heights = (height if x.shape[-2] == stop else (height + 1) // 2 for x in pieces)
            outs = tuple(
                x.new_empty(*x.shape[:-2], size, x.shape[-1])
                for x, size in zip(pieces, heights, strict=True)
            )
        for whole, piece in zip(outs, pieces, strict=True):
            inner = rows(piece, stop - start, top - start, bottom - start)
            rows(whole, height, top, bottom).copy_(inner)
    assert outs is not None
    return outs


def mean_by_bands(function: Callable[..., Tensor], *images: Tensor) -> Tensor:
    """The mean of each plane of the pointwise `function(*images)`, which is never held whole."""
    row_means = by_bands(lambda *bands: function(*bands).mean(-1, keepdim=True), *images)
    return row_means.mean(-2, keepdim=True)
