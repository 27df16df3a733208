"""Measuring and removing sensor noise, on `(..., C, H, W)` with C = 3 or 1."""

from torch import Tensor

from lowlight_torch._runtime import Setting, op
from lowlight_torch.ops._denoising import denoised
from lowlight_torch.ops._diffusion import is_map
from lowlight_torch.ops._quiet_blocks import quiet_noise
from lowlight_torch.ops.color import check_channels


@op
def estimate_noise(image: Tensor) -> Tensor:
    """The standard deviation of the noise in each image's luma, as `(..., 1, 1, 1)`.

    It is read from the quietest 16x16 blocks, leaving out flat ones such as bars and clipped
    regions. Texture that fills the whole image reads high. A side under 6 pixels reads zero.

    Args:
        image: `(..., C, H, W)` floats, C = 3 or 1.

    >>> noisy = 0.5 + 0.03 * torch.randn(1, 256, 256)
    >>> round(ll.ops.estimate_noise(noisy).item(), 2)
    0.03
    """
    return quiet_noise(image)[0]


@op
def denoise(image: Tensor, noise: Setting | None = None) -> Tensor:
    """Remove noise, colour noise most, and keep edges and texture. The result is not clamped.

    Pixels are averaged with ever more distant neighbours, unless they differ by more than noise
    would explain. Where that takes away more than the noise, it was texture, and is put back.

    Args:
        image: `(..., C, H, W)` floats, C = 3 or 1.
        noise: The standard deviation in the luma: a float, `(..., 1, 1, 1)`, or a map shaped
            `(..., 1, H, W)`. By default it is `estimate_noise(image)`. More smooths more, and zero
            changes nothing.

    >>> noisy = 0.5 + 0.03 * torch.randn(3, 64, 64)
    >>> bool(ll.ops.denoise(noisy).std() < noisy.std() / 2)
    True
    """
    check_channels(image)
    if noise is None:
        noise = estimate_noise(image)
    variance = noise.square() if isinstance(noise, Tensor) else image.new_full((), noise**2)
    if is_map(variance):
        variance = variance.expand(*variance.shape[:-2], *image.shape[-2:])
    return denoised(image, variance, variance)
