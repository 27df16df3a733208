"""What JPEG compression does to a picture, with a quality for each image.

kornia's codec copies its constants from the host in each call, and only approximates the rounding.
"""

import math

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._runtime import exact_product, mirror_index
from lowlight_torch.ops.color import mix_channels
from lowlight_torch.ops.statistics import block_means

_BLOCK = 8
# ITU-T T.81, annex K. The table for colour is 99 outside this corner.
_LUMA_STEPS = (
    (16, 11, 10, 16, 24, 40, 51, 61),
    (12, 12, 14, 19, 26, 58, 60, 55),
    (14, 13, 16, 24, 40, 57, 69, 56),
    (14, 17, 22, 29, 51, 87, 80, 62),
    (18, 22, 37, 56, 68, 109, 103, 77),
    (24, 35, 55, 64, 81, 104, 113, 92),
    (49, 64, 78, 87, 103, 121, 120, 101),
    (72, 92, 95, 98, 112, 100, 103, 99),
)
_COLOUR_STEPS = ((17, 18, 24, 47), (18, 21, 26, 66), (24, 26, 56, 99), (47, 66, 99, 99))
_TO_COLOUR = ((-0.168736, -0.331264, 0.5), (0.5, -0.418688, -0.081312))
_TO_RGB = ((1.0, 0.0, 1.402), (1.0, -0.344136, -0.714136), (1.0, 1.772, 0.0))


def quantizer_steps(quality: Tensor) -> Tensor:
    """libjpeg's tables for luma and colour, `(N, 2, 8, 8)`, from `(N,)` qualities of 1 to 100."""
    tables = quality.new_full((2, _BLOCK, _BLOCK), 99)
    tables[0], tables[1, :4, :4] = map(quality.new_tensor, (_LUMA_STEPS, _COLOUR_STEPS))
    scale = torch.where(quality < 50, 50 / quality, 2 - quality / 50)
    return (tables * scale.view(-1, 1, 1, 1) + 0.5).floor().clamp(1, 255)


def compressed(image: Tensor, steps: Tensor) -> Tensor:
    """`(B, C, H, W)` as a decoder would give it, with colour at half size."""
    height, width = image.shape[-2:]
    for dim in (-2, -1):
        size = image.shape[dim]
        if size % (2 * _BLOCK):
            places = torch.arange(size + -size % (2 * _BLOCK), device=image.device)
            image = image.index_select(dim, mirror_index(places, size))
    middle = 128 / 255
    result = _rounded(ops.luma(image) - middle, steps[:, :1]) + middle
    if image.shape[-3] == 3:
        colour = _rounded(block_means(mix_channels(image, _TO_COLOUR), 2), steps[:, 1:])
        planes = torch.cat([result, ops.resize(colour, image.shape[-2:])], -3)
        result = mix_channels(planes, _TO_RGB)
    # A dark block may round to just under black, and must not lose its gradient for that.
    result = result[..., :height, :width]
    return result + (result.clamp(0, 1) - result).detach()


def _rounded(planes: Tensor, steps: Tensor) -> Tensor:
    """With the cosine transform of each block rounded. The gradient passes straight through."""
    index = torch.arange(_BLOCK, dtype=planes.dtype, device=planes.device)
    basis = (index[:, None] * (index + 0.5) * (math.pi / _BLOCK)).cos()
    basis = basis / basis.norm(dim=1, keepdim=True)
    steps = steps[:, :, None, :, None] / 255
    counts = _in_blocks(basis, planes.detach()).unflatten(-1, (-1, _BLOCK))
    counts = counts.unflatten(-3, (-1, _BLOCK)) / steps
    errors = ((counts.round() - counts) * steps).flatten(-2).flatten(-3, -2)
    return planes + _in_blocks(basis.t(), errors)


def _in_blocks(matrix: Tensor, planes: Tensor) -> Tensor:
    """`matrix @ block @ matrix.T` for each block. TF32 would round some to another step."""
    for _ in range(2):
        planes = exact_product(matrix, planes.unflatten(-2, (-1, _BLOCK))).flatten(-3, -2).mT
    return planes.contiguous()
