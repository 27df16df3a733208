"""Measures of image quality. Each takes what the methods take, and gives one value per image.

Like the methods, they check the values, which waits for the device, and clamp them to [0, 1]. To
train, use `ll.losses`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lowlight_torch._contract.images import check_alike, check_image, to_floats
from lowlight_torch._contract.values import can_read, deferred_check, with_nan
from lowlight_torch.ops import _similarity, luma
from lowlight_torch.ops._color_difference import ciede2000

__all__ = ["delta_e", "entropy", "lightness_order_error", "mef_ssim", "psnr", "ssim"]

_ORDER_SAMPLES = 100


def psnr(image: Tensor, reference: Tensor) -> Tensor:
    """Peak signal-to-noise ratio in dB, over all channels together; infinite for equal images.

    Values outside [0, 1] are clamped and get no gradient, so do not train with it. `ll.losses` and
    PyTorch's `mse_loss` keep that gradient.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        reference: What it should look like. It has the same shape, and any of those types.

    >>> ll.metrics.psnr(torch.full((3, 4, 4), 0.1), torch.zeros(3, 4, 4))
    tensor(20.)
    """
    (image, reference), nans = _as_floats(image, reference)
    return with_nan(-10 * (image - reference).square().mean((-3, -2, -1)).log10(), nans)


def ssim(image: Tensor, reference: Tensor) -> Tensor:
    """Structural similarity (Wang et al., 2004), averaged over the RGB channels.

    The window is an 11-tap Gaussian of sigma 1.5, with no padding and no downsampling. Values
    outside [0, 1] are clamped and get no gradient, so train with `ll.losses.ssim` instead.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1, at least 11x11; floats in [0, 1], uint8 or uint16.
        reference: What it should look like. It has the same shape, and any of those types.

    >>> image = torch.rand(3, 16, 16)
    >>> round(ll.metrics.ssim(image, image).item(), 3)
    1.0
    """
    images, nans = _as_floats(image, reference)
    return with_nan(_similarity.ssim(*images), nans)


def delta_e(image: Tensor, reference: Tensor) -> Tensor:
    """The mean colour difference of the pixels, by CIEDE2000. About 1 is just noticeable.

    Args:
        image: `(..., C, H, W)` in sRGB, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        reference: What it should look like. It has the same shape, and any of those types.

    >>> ll.metrics.delta_e(torch.zeros(3, 4, 4), torch.ones(3, 4, 4)).round()
    tensor(100.)
    """
    images, nans = _as_floats(image, reference)
    return with_nan(ciede2000(*images).mean((-2, -1)), nans)


def mef_ssim(image: Tensor, bracket: Tensor | Sequence[Tensor]) -> Tensor:
    """How much of a bracket's structure a fused image keeps, up to 1 (Ma, Zeng and Wang, 2015).

    It compares the luma at three scales, and needs no reference. It is differentiable, but values
    outside [0, 1] are clamped and get no gradient.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1, at least 41x41; floats in [0, 1], uint8 or uint16.
        bracket: The exposures, as `(..., N, C, H, W)` or a sequence of images, of any such type.

    >>> image = torch.rand(3, 48, 48)
    >>> round(ll.metrics.mef_ssim(image, [image, image / 2]).item(), 3)
    1.0
    """
    check_image(image)
    if not isinstance(bracket, (list, tuple)):
        check_image(bracket)
    if isinstance(bracket, Tensor):
        if bracket.ndim != image.ndim + 1:
            raise ValueError(
                f"expected a bracket shaped (..., N, C, H, W) for an image {tuple(image.shape)}, "
                f"got {tuple(bracket.shape)}; the fused image comes first"
            )
        bracket = bracket.unbind(-4)
    if len(bracket) == 0:
        raise ValueError("expected a bracket with at least one exposure, got none")
    images, nans = _as_floats(image, *bracket)
    fused, *exposures = (255 * luma(x).squeeze(-3) for x in images)
    return with_nan(_similarity.mef_ssim(fused, exposures), nans)


def lightness_order_error(image: Tensor, original: Tensor) -> Tensor:
    """With how many of 10,000 pixels a pixel has changed its order of lightness, on average.

    This is the variant of Ying, Li and Gao (2017): lightness is the 8-bit channel maximum, at
    100 x 100 evenly spaced pixels. Lower is better, but doing nothing scores 0.

    Args:
        image: The result, `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        original: The photo that it was made from. It has the same shape, and any of those types.

    >>> image = torch.rand(3, 32, 32)
    >>> ll.metrics.lightness_order_error(image, image)
    tensor(0.)
    """
    (image, original), nans = _as_floats(image, original)
    after, before = (_levels(_spaced(x).amax(-3)) for x in (image, original))
    joint = _counts(before * 256 + after, 256 * 256).unflatten(-1, (256, 256))
    # For each pair of levels, count the pixels that are no lighter in just one of the images.
    both = joint.cumsum(-1).cumsum(-2)
    just_one = both[..., :, -1:] + both[..., -1:, :] - 2 * both
    return with_nan((joint * just_one).sum((-2, -1)).to(image.dtype) / _ORDER_SAMPLES**2, nans)


def entropy(image: Tensor) -> Tensor:
    """Shannon entropy, in bits, of the 256-bin histogram of the luma rounded to 8 bits.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.

    >>> ll.metrics.entropy(torch.tensor([[[0.0, 1.0]]]))
    tensor(1.)
    """
    (image,), nans = _as_floats(image)
    levels = _levels(luma(image).squeeze(-3))
    shares = _counts(levels, 256).to(image.dtype) / levels.shape[-1]
    return with_nan(torch.special.entr(shares).sum(-1) / math.log(2), nans)


def _as_floats(*images: Tensor) -> tuple[list[Tensor], Tensor | None]:
    """The images and their `deferred_check`. A float result may be compared with an 8-bit file."""
    for image in images:
        check_image(image)
    floats = [to_floats([image], validate=can_read([image]))[0] for image in images]
    dtype = torch.float64 if any(x.dtype == torch.float64 for x in floats) else torch.float32
    floats = [image.to(dtype) for image in floats]
    check_alike(floats, "images")
    return floats, deferred_check(images)


def _spaced(image: Tensor) -> Tensor:
    steps, gaps = torch.arange(_ORDER_SAMPLES, device=image.device), _ORDER_SAMPLES - 1
    for dim in (-2, -1):
        image = image.index_select(dim, (2 * steps * (image.shape[dim] - 1) + gaps) // (2 * gaps))
    return image


def _levels(plane: Tensor) -> Tensor:
    # In a graph the image may hold NaN, which is no index.
    return (plane.detach().nan_to_num() * 255).round().long().flatten(-2)


def _counts(index: Tensor, bins: int) -> Tensor:
    return index.new_zeros(*index.shape[:-1], bins).scatter_add_(-1, index, torch.ones_like(index))
