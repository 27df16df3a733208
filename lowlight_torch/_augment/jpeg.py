"""What JPEG compression does to a picture, with a quality for each image.

kornia's codec copies its constants from the host in each call, and only approximates the rounding.
"""

import math

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._augment.camera import straight_through
from lowlight_torch._kernels import formula, kernel
from lowlight_torch._runtime import exact_product
from lowlight_torch._runtime.modes import needs_gradient
from lowlight_torch._runtime.stencils.convolution import constant
from lowlight_torch.ops._borders import mirror_index
from lowlight_torch.ops._statistics import block_means
from lowlight_torch.ops.color import mix_channels

_BLOCK = 8
# ITU-T T.81, annex K.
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
_COLOUR_STEPS = (
    (17, 18, 24, 47, 99, 99, 99, 99),
    (18, 21, 26, 66, 99, 99, 99, 99),
    (24, 26, 56, 99, 99, 99, 99, 99),
    (47, 66, 99, 99, 99, 99, 99, 99),
    *[(99,) * _BLOCK] * 4,
)
TABLES = _LUMA_STEPS + _COLOUR_STEPS
_TO_COLOUR = ((-0.168736, -0.331264, 0.5), (0.5, -0.418688, -0.081312))
_FROM_COLOUR = ((0.0, 1.402), (-0.344136, -0.714136), (1.772, 0.0))


def compressed(image: Tensor, quality: Tensor) -> Tensor:
    """`(B, C, H, W)` as a decoder would give it, with colour at half size. It may overshoot."""
    height, width = image.shape[-2:]
    for dim in (-2, -1):
        size = image.shape[dim]
        if size % (2 * _BLOCK):
            places = torch.arange(size + -size % (2 * _BLOCK), device=image.device)
            image = image.index_select(dim, mirror_index(places, size))
    steps, luma = _quantizer_steps(quality).to(image), ops.luma(image)
    result = luma + _rounding_errors(luma.detach() - 128 / 255, steps[:, :1])
    if image.shape[-3] == 3:
        colour = mix_channels(block_means(image, 2), _TO_COLOUR)
        colour = colour + _rounding_errors(colour.detach(), steps[:, 1:])
        result = result + ops.resize(mix_channels(colour, _FROM_COLOUR), image.shape[-2:])
    result = result[..., :height, :width]
    # A dark block may round to just under black, and must not lose its gradient for that.
    if needs_gradient(result):
        return straight_through(result.clamp(0, 1), result)
    return result


def _quantizer_steps(quality: Tensor) -> Tensor:
    """libjpeg's tables for luma and colour, `(B, 2, 8, 8)`, from qualities of 1 to 100."""
    quality = quality.float()  # A tie rounds the same way for every type of image.
    tables = constant(TABLES, quality).view(2, _BLOCK, _BLOCK)
    steps = _whole_steps(tables, quality.detach())
    if needs_gradient(quality):
        percent = torch.where(quality < 50, 5000 / quality, 200 - 2 * quality)
        return straight_through(steps, tables * (percent / 100)).clamp(1, 255)
    return steps.clamp(1, 255)


@formula()
def _whole_steps(tables: Tensor, quality: Tensor) -> Tensor:
    # libjpeg divides whole numbers. The margins keep a whole quotient from rounding to just below.
    percent = torch.where(quality < 50, torch.floor(5000.5 / quality), 200 - 2 * quality)
    return torch.floor((tables * percent + 50.01) / 100)


@kernel("camera.rounding_errors")
def _rounding_errors(planes: Tensor, steps: Tensor) -> Tensor:
    """What rounding each block's cosine transform adds to the planes.

    The planes come without a gradient. The steps get that of the errors' size, as in Esser et al.,
    "Learned step size quantization" (2020).
    """
    index = torch.arange(_BLOCK, dtype=planes.dtype, device=planes.device)
    basis = (index[:, None] * (index + 0.5) * (math.pi / _BLOCK)).cos()
    basis = basis / basis.norm(dim=1, keepdim=True)
    # All planes as one matrix, since that has the quickest transpose. Its rows become columns.
    transform = _transposed_blocks(basis, planes.flatten(0, -2))
    steps = steps.expand(*planes.shape[:2], -1, -1).tile(planes.shape[-2] // _BLOCK, 1)
    steps = steps.flatten(0, -2).t().contiguous() / 255
    counts = transform.unflatten(0, (-1, _BLOCK)) / steps.detach()
    errors = (counts.round() - counts) * steps
    return _transposed_blocks(basis.t(), errors.flatten(0, 1)).view(planes.shape)


def _transposed_blocks(matrix: Tensor, x: Tensor) -> Tensor:
    """`matrix @ block @ matrix.T` for each block of `x`, and all transposed.

    TF32 would round some coefficients to another step.
    """

    def down_columns(x: Tensor) -> Tensor:
        return exact_product(matrix, x.unflatten(0, (len(x) // _BLOCK, _BLOCK))).flatten(0, 1)

    return down_columns(down_columns(x).t().contiguous())
