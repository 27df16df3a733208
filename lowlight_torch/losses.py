"""Losses for training an enhancer, most of which need no reference. Each gives one value per image.

They read nothing back from the device, and neither check nor clamp values. So a result that has
strayed outside [0, 1] keeps its gradient, which it does not in `ll.metrics`.

The first four follow C. Guo, C. Li, J. Guo, C. C. Loy, J. Hou, S. Kwong and R. Cong,
"Zero-Reference Deep Curve Estimation for Low-Light Image Enhancement", 2020.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch._contract.images import check_alike, check_image, to_floats
from lowlight_torch._contract.settings import Real
from lowlight_torch._runtime import Setting, on_planes
from lowlight_torch.ops import _similarity
from lowlight_torch.ops._differences import difference

__all__ = ["colour_constancy", "exposure", "smoothness", "spatial_consistency", "ssim"]

_LEVEL = Real(-math.inf, math.inf)  # Like the images, it is not clamped.


def exposure(image: Tensor, level: Setting = 0.6, region: int = 16) -> Tensor:
    """How far the mean intensity of each square region is from `level`, on average.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats, uint8 or uint16.
        level: The intensity of a well-exposed region; the paper's E. It may be a tensor, with one
            value or one for each image.
        region: The side of a region, in pixels. Those at the right and bottom may be smaller.

    >>> ll.losses.exposure(torch.full((3, 32, 32), 0.1))
    tensor(0.5000)
    """
    (image,) = _unclamped(image)
    _LEVEL.check("level", level)
    level = _LEVEL.prepare("level", level, image)
    if isinstance(level, Tensor):
        level = level.reshape(*image.shape[:-3], 1, 1)
    return (_intensities(image, region) - level).abs().mean((-2, -1))


def colour_constancy(image: Tensor) -> Tensor:
    """The squared differences between the means of the channels, summed over the three pairs.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats, uint8 or uint16. A grey one scores zero.

    >>> ll.losses.colour_constancy(torch.tensor([0.5, 0.5, 0.0]).view(3, 1, 1))
    tensor(0.5000)
    """
    (image,) = _unclamped(image)
    means = image.mean((-2, -1))
    return (means - means.roll(1, -1)).square().sum(-1)


def spatial_consistency(image: Tensor, original: Tensor, region: int = 4) -> Tensor:
    """How much the contrast between neighbouring regions has changed from the original's.

    Contrast is the absolute difference of two mean intensities. Its squared change is summed over
    a region's four neighbours, or as many as it has, and averaged over the regions.

    Args:
        image: The result, `(..., C, H, W)`, C = 3 or 1; floats, uint8 or uint16.
        original: The photo that it was made from, of the same shape.
        region: The side of a region, in pixels. Those at the right and bottom may be smaller.

    >>> dark = torch.rand(3, 32, 32) / 4
    >>> bool(ll.losses.spatial_consistency(dark + 0.5, dark) < 1e-6)
    True
    """
    after, before = (_intensities(x, region) for x in _unclamped(image, original))
    across, down = (
        (difference(after, dim).abs() - difference(before, dim).abs()).square().sum((-2, -1))
        for dim in (-1, -2)
    )
    return 2 * (across + down) / (after.shape[-2] * after.shape[-1])  # Each pair counts twice.


def smoothness(maps: Tensor) -> Tensor:
    """The mean of (|horizontal difference| + |vertical difference|)^2 over pixels and channels.

    Args:
        maps: `(..., C, H, W)` floats with any number of channels, such as a predicted exposure.

    >>> ll.losses.smoothness(torch.tensor([[[0.0, 1.0]]]))
    tensor(0.5000)
    """
    if not isinstance(maps, Tensor) or not maps.is_floating_point():
        got = maps.dtype if isinstance(maps, Tensor) else type(maps).__name__
        raise TypeError(f"expected a float tensor of maps, got {got}")
    if maps.ndim < 3 or 0 in maps.shape[-3:]:
        raise ValueError(f"expected maps shaped (..., C, H, W), got {tuple(maps.shape)}")
    maps = maps.to(torch.promote_types(maps.dtype, torch.float32))
    across, down = F.pad(difference(maps, -1), (0, 1)), F.pad(difference(maps, -2), (0, 0, 0, 1))
    return (across.abs() + down.abs()).square().mean((-3, -2, -1))


def ssim(image: Tensor, reference: Tensor) -> Tensor:
    """One minus `ll.metrics.ssim`, with values outside [0, 1] taken as they are.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1, at least 11x11; floats, uint8 or uint16.
        reference: What it should look like, of the same shape.

    >>> image = torch.rand(3, 16, 16)
    >>> bool(ll.losses.ssim(image, image) < 1e-5)
    True
    """
    return 1 - _similarity.ssim(*_unclamped(image, reference))


def _unclamped(*images: Tensor) -> list[Tensor]:
    """The images as floats of one type, float32 at least."""
    for image in images:
        check_image(image)
    floats = [x if x.is_floating_point() else to_floats([x], validate=False)[0] for x in images]
    dtype = torch.float64 if any(x.dtype == torch.float64 for x in floats) else torch.float32
    floats = [x.to(dtype) for x in floats]
    check_alike(floats, "images")
    return floats


def _intensities(image: Tensor, region: int) -> Tensor:
    """The mean over the channels of each region, as `(..., rows, columns)`."""
    if not isinstance(region, int) or region < 1:
        raise ValueError(f"region must be a whole number of pixels, at least 1, got {region!r}")
    return on_planes(image.mean(-3), lambda x: F.avg_pool2d(x, region, ceil_mode=True))
