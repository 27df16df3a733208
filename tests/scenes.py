"""Images for the tests: made-up scenes, scikit-image's photos, and files."""

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image

from lowlight_torch.ops import linear_to_srgb, srgb_to_linear


def scene(*shape, seed=0, dtype=torch.float32):
    """Dim, textured `(..., C, H, W)` images, each of another brightness, with no equal values."""
    generator = torch.Generator().manual_seed(seed)
    *leading, channels, height, width = shape

    def rand(*size):
        return torch.rand(*size, generator=generator, dtype=torch.float64)

    count = int(np.prod(leading))
    smooth = F.interpolate(rand(count, channels, 3, 4), (height, width), mode="bilinear")
    image = (0.7 * smooth + 0.3 * rand(count, channels, height, width)) ** 2
    return (0.01 + image * (0.25 + 0.5 * rand(count, 1, 1, 1))).reshape(shape).to(dtype)


def photo(name="rocket", step=1):
    """One of scikit-image's bundled photos as floats, keeping every `step`-th pixel."""
    import skimage.data  # Here, since the tests on a GPU need only the required packages.

    pixels = getattr(skimage.data, name)()[::step, ::step]
    return torch.tensor(pixels).permute(2, 0, 1).contiguous() / 255


def read(path):
    """An 8-bit RGB file, read without the package."""
    with Image.open(path) as image:
        return torch.tensor(np.asarray(image.convert("RGB"))).permute(2, 0, 1).contiguous()


def decibels(first, second):
    """PSNR, computed without the package."""
    first, second = (x / 255 if x.dtype == torch.uint8 else x for x in (first, second))
    return -10 * (first.double() - second.double()).square().mean().log10().item()


def underexposed(image, stops):
    """A shorter exposure on a sensor with shot and read noise, saved with 8 bits."""
    generator = torch.Generator().manual_seed(0)
    electrons = torch.poisson(srgb_to_linear(image).relu() * 4000 / 2**stops, generator)
    electrons += 2 * torch.randn(image.shape, generator=generator)
    return (linear_to_srgb((electrons / 4000).clamp(0, 1)) * 255).round() / 255
