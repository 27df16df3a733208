"""Measures of image quality. Each takes what the methods take, and gives one value per image."""

import math

import torch
from torch import Tensor

from lowlight_torch._contract.images import check_alike, check_image, to_floats
from lowlight_torch.ops import luma

__all__ = ["entropy", "lightness_order_error", "psnr", "ssim"]

_SSIM_WINDOW = 11
_SSIM_BELL = [
    math.exp(-0.5 * ((tap - _SSIM_WINDOW // 2) / 1.5) ** 2) for tap in range(_SSIM_WINDOW)
]
_SSIM_TAPS = tuple(height / sum(_SSIM_BELL) for height in _SSIM_BELL)
_ORDER_SAMPLES = 100


def psnr(image: Tensor, reference: Tensor) -> Tensor:
    """Peak signal-to-noise ratio in dB, over all channels together; infinite for equal images.

    >>> ll.metrics.psnr(torch.full((3, 4, 4), 0.1), torch.zeros(3, 4, 4))
    tensor(20.)
    """
    image, reference = _as_floats(image, reference)
    return -10 * (image - reference).square().mean((-3, -2, -1)).log10()


def ssim(image: Tensor, reference: Tensor) -> Tensor:
    """Structural similarity (Wang et al., 2004), averaged over the RGB channels.

    The window is an 11-tap Gaussian of sigma 1.5, with no padding and no downsampling.

    >>> image = torch.rand(3, 16, 16)
    >>> round(ll.metrics.ssim(image, image).item(), 3)
    1.0
    """
    image, reference = _as_floats(image, reference)
    if min(image.shape[-2:]) < _SSIM_WINDOW:
        raise ValueError(
            f"SSIM needs images of at least {_SSIM_WINDOW}x{_SSIM_WINDOW} pixels, "
            f"got {tuple(image.shape[-2:])}"
        )
    # Not kornia's, which pads by reflection: on CUDA that backward raises in deterministic mode.
    mean, other_mean = _window_means(image), _window_means(reference)
    product, squares = mean * other_mean, mean.square() + other_mean.square()
    variances = _window_means(image.square() + reference.square()) - squares
    covariance = _window_means(image * reference) - product
    luminance = (2 * product + 0.01**2) / (squares + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    return (luminance * structure).mean((-3, -2, -1))


def lightness_order_error(image: Tensor, original: Tensor) -> Tensor:
    """With how many of 10,000 pixels a pixel has changed its order of lightness, on average.

    This is the variant of Ying, Li and Gao (2017): lightness is the 8-bit channel maximum, at
    100 x 100 evenly spaced pixels. Lower is better, but doing nothing scores 0.

    >>> image = torch.rand(3, 32, 32)
    >>> ll.metrics.lightness_order_error(image, image)
    tensor(0.)
    """
    image, original = _as_floats(image, original)
    after, before = (_levels(_spaced(x).amax(-3)) for x in (image, original))
    joint = _counts(before * 256 + after, 256 * 256).unflatten(-1, (256, 256))
    # For each pair of levels, count the pixels that are no lighter in just one of the images.
    both = joint.cumsum(-1).cumsum(-2)
    just_one = both[..., :, -1:] + both[..., -1:, :] - 2 * both
    return (joint * just_one).sum((-2, -1)).to(image.dtype) / _ORDER_SAMPLES**2


def entropy(image: Tensor) -> Tensor:
    """Shannon entropy, in bits, of the 256-bin histogram of the luma rounded to 8 bits.

    >>> ll.metrics.entropy(torch.tensor([[[0.0, 1.0]]]))
    tensor(1.)
    """
    (image,) = _as_floats(image)
    levels = _levels(luma(image).squeeze(-3))
    shares = _counts(levels, 256).to(image.dtype) / levels.shape[-1]
    return torch.special.entr(shares).sum(-1) / math.log(2)


def _as_floats(*images: Tensor) -> list[Tensor]:
    """The images may differ in dtype, so that a float result compares with an 8-bit file."""
    for image in images:
        check_image(image)
    floats = [to_floats([image], validate=True)[0] for image in images]
    dtype = torch.promote_types(floats[0].dtype, floats[-1].dtype)
    floats = [image.to(dtype) for image in floats]
    check_alike(floats, "images")
    return floats


def _window_means(image: Tensor) -> Tensor:
    """SSIM's window wherever it fits. As sums of slices, since convolutions may run in TF32."""
    for dim in (-2, -1):
        length = image.shape[dim] - _SSIM_WINDOW + 1
        total = image.narrow(dim, 0, length) * _SSIM_TAPS[0]
        for tap in range(1, _SSIM_WINDOW):
            total = total.add(image.narrow(dim, tap, length), alpha=_SSIM_TAPS[tap])
        image = total
    return image


def _spaced(image: Tensor) -> Tensor:
    steps, gaps = torch.arange(_ORDER_SAMPLES, device=image.device), _ORDER_SAMPLES - 1
    for dim in (-2, -1):
        image = image.index_select(dim, (2 * steps * (image.shape[dim] - 1) + gaps) // (2 * gaps))
    return image


def _levels(plane: Tensor) -> Tensor:
    return (plane.detach() * 255).round().long().flatten(-2)


def _counts(index: Tensor, bins: int) -> Tensor:
    return index.new_zeros(*index.shape[:-1], bins).scatter_add_(-1, index, torch.ones_like(index))
