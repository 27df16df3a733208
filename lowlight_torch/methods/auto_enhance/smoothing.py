"""Removing the noise and the blotches that the gain would bring out."""

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, clamp
from lowlight_torch.methods.auto_enhance.constants import (
    BLOCK_NOISE,
    BLOTCHES,
    LEAST,
    NOISE_MARGIN,
)
from lowlight_torch.ops._denoising import denoised
from lowlight_torch.ops._diffusion import is_map


def smoothed(
    image: Tensor, noise: Tensor, blocking: Tensor, gain: Tensor, denoise: Setting
) -> Tensor:
    top_gain = gain.amax((-3, -2, -1), True) if is_map(gain) or gain.shape[-3] > 1 else gain
    return denoised(image, *_variances(noise, blocking, top_gain, denoise))


@formula(1, 1, 1)
def _variances(
    noise: Tensor, blocking: Tensor, gain: Tensor, denoise: Setting
) -> tuple[Tensor, Tensor, Tensor]:
    """What to remove at full size and at half size, and the share of that change to keep."""
    wanted = (NOISE_MARGIN * noise + BLOCK_NOISE * blocking) * denoise
    fine, amplified = clamp(wanted, low=LEAST), 1 - 1 / gain
    coarse = fine + (BLOTCHES - BLOCK_NOISE) * blocking * denoise
    return torch.square(fine * amplified), torch.square(coarse * amplified), wanted / fine
