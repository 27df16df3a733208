"""The inverse of enhancement: what a camera would have recorded with less light."""

import math
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from lowlight_torch import ops
from lowlight_torch._augment.randomness import check_generator, normal_like
from lowlight_torch._contract.boundary import Contract, per_image
from lowlight_torch._contract.images import check_image, from_float, to_floats
from lowlight_torch._contract.settings import Count, Real, broadcasts_to
from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, clamp, exp
from lowlight_torch._runtime.modes import is_accelerator, needs_gradient
from lowlight_torch.ops.color import joined
from lowlight_torch.ops.tone import TOE

CONTRACT = Contract(
    stops=Real(0, 16),
    red_cast=Real(-4, 4),
    blue_cast=Real(-4, 4),
    electrons=Real(1, 1e9, optional=True),
    read_noise=Real(0, 1000),
)
_MOST_BITS = 16
LOG_2 = math.log(2)


def darken(
    image: Tensor,
    *,
    stops: Setting = 5.5,
    shading: Tensor | None = None,
    red_cast: Setting = 0.0,
    blue_cast: Setting = 0.0,
    electrons: Setting | None = 10_000.0,
    read_noise: Setting = 2.0,
    noise_sample: Tensor | None = None,
    bits: int | None = None,
    generator: Generator | None = None,
    validate_args: bool = True,
) -> Tensor:
    """Underexpose an sRGB photo in linear light, and add a sensor's noise.

    The noise is Gaussian, with the variance of shot noise plus read noise, so that it has a
    gradient; a Poisson count would have none.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        stops: How many times the light is halved, 0 to 16.
        shading: Uneven lighting: further stops down, as an `(..., h, w)` map of any size, which
            is smoothly resized to the image. One map, or one per image.
        red_cast: Stops of red above green, -4 to 4. Grey images take no cast.
        blue_cast: The same for blue.
        electrons: What a pixel collects at white, 1 to 1e9; fewer mean more noise. None turns
            all noise off.
        read_noise: The standard deviation in electrons, 0 to 1000, of the noise that even black
            has.
        noise_sample: Standard normal values that broadcast to the image, to use as the noise.
            By default they are drawn.
        bits: Round to this many bits, 1 to 16, with a straight-through gradient.
        generator: Draws the noise. By default, torch's own generator for the image's device does.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> white = torch.ones(2, 3, 8, 8)
    >>> dark = ll.functional.darken(white, stops=torch.tensor([1.0, 5.0]), electrons=None)
    >>> dark[:, 0, 0, 0]
    tensor([0.7354, 0.1939])
    """
    bits = checked_bits(bits)
    maths = partial(_darken, **prepared_extras(image, shading, noise_sample, generator))
    dark = CONTRACT.run(
        maths,
        [image],
        stops=stops,
        red_cast=red_cast,
        blue_cast=blue_cast,
        electrons=electrons,
        read_noise=read_noise,
        validate_args=validate_args,
    )
    # After the contract's clamp, which would stop the gradient of whatever rounds to black.
    return dark if bits is None else quantize(dark, bits)


def checked_bits(bits: int | None) -> int | None:
    Count(1, optional=True).check("bits", bits)
    if bits is not None and bits > _MOST_BITS:
        raise ValueError(f"bits must be at most {_MOST_BITS}, got {bits}")
    return bits


def prepared_extras(
    image: Tensor, shading: Tensor | None, noise_sample: Tensor | None, generator: Generator | None
) -> dict[str, Any]:
    """Check what a camera model takes beside the contract's settings, and shape it as a batch."""
    check_image(image)
    check_generator(generator)
    if shading is not None:
        shading = _per_image_maps("shading", shading, image.shape[:-3], None)
    if noise_sample is not None:
        noise_sample = _per_image_maps("noise_sample", noise_sample, image.shape[:-3], image)
    return {
        "given": image.reshape(math.prod(image.shape[:-3]), *image.shape[-3:]),
        "shading": shading,
        "noise_sample": noise_sample,
        "generator": generator,
    }


def _per_image_maps(name: str, maps: Tensor, leading: torch.Size, like: Tensor | None) -> Tensor:
    """Broadcast and flatten to `(B, C, H, W)` as `like` has them, or else to `(B, 1, h, w)`."""
    if not isinstance(maps, Tensor) or not maps.is_floating_point():
        raise TypeError(f"{name} must be a float tensor, got {getattr(maps, 'dtype', type(maps))}")
    if like is not None:
        shape, each = tuple(like.shape), tuple(like.shape[-3:])
    elif maps.ndim >= 2 and 0 not in maps.shape[-2:]:
        shape, each = (*leading, *maps.shape[-2:]), (1, *maps.shape[-2:])
    else:
        raise ValueError(f"{name} must be a map shaped (..., h, w), got {tuple(maps.shape)}")
    if not broadcasts_to(maps.shape, shape):
        raise ValueError(f"{name} must broadcast to {shape}, got {tuple(maps.shape)}")
    return maps.expand(shape).reshape(math.prod(leading), *each)


def _darken(
    image: Tensor,
    *,
    given: Tensor,
    stops: Setting,
    shading: Tensor | None,
    red_cast: Setting,
    blue_cast: Setting,
    electrons: Setting | None,
    read_noise: Setting,
    noise_sample: Tensor | None,
    generator: Generator | None,
) -> Tensor:
    # Grey arrives as three equal channels; averaging three draws would weaken its noise.
    image = image[:, : given.shape[1]]
    light = decoded(image, given) * channel_gains(image, stops, red_cast, blue_cast)
    if shading is not None:
        light = light * (-enlarged(shading, image)).exp2()
    if electrons is not None:
        noise = noise_for(image, noise_sample, generator)
        light = with_noise(light * electrons, read_noise, noise) / electrons
    return ops.linear_to_srgb(light)


def decoded(image: Tensor, given: Tensor) -> Tensor:
    """Linear light. For an image `given` in 8 bits, a table is three times as quick on a CPU."""
    if given.dtype != torch.uint8 or is_accelerator(image):
        return ops.srgb_to_linear(image)
    table = ops.srgb_to_linear(torch.arange(256, dtype=image.dtype, device=image.device) / 255)
    return table.index_select(0, given.int().flatten()).view(image.shape)


def channel_gains(image: Tensor, stops: Setting, red_cast: Setting, blue_cast: Setting) -> Tensor:
    """The factor on each channel's linear light, `(B, C, 1, 1)`."""
    stops = per_image(stops, image)
    return _colour_gains(stops, red_cast, blue_cast) if image.shape[1] == 3 else (-stops).exp2()


@formula(3)
def _colour_gains(stops: Tensor, red_cast: Setting, blue_cast: Setting) -> Tensor:
    return exp(joined(red_cast - stops, -stops, blue_cast - stops), rate=LOG_2)


def enlarged(shading: Tensor, image: Tensor) -> Tensor:
    return ops.resize(shading.to(image), image.shape[-2:])


def noise_for(image: Tensor, sample: Tensor | None, generator: Generator | None) -> Tensor:
    return normal_like(image, generator) if sample is None else sample.to(image)


@formula()
def with_noise(count: Tensor, read_noise: Setting, sample: Tensor) -> Tensor:
    """A count of electrons, with shot noise and read noise."""
    variance = count + read_noise * read_noise
    deviation = variance * torch.rsqrt(clamp(variance, low=TOE))  # for a bounded slope at black
    return torch.addcmul(count, deviation, sample)


def quantize(image: Tensor, bits: int) -> Tensor:
    if image.dtype == torch.uint8 and bits == 8:
        return image
    (smooth,) = to_floats([image], validate=False)
    return from_float(straight_through(_rounded(smooth.detach(), 2**bits - 1), smooth), image.dtype)


@formula()
def _rounded(x: Tensor, white: float) -> Tensor:
    return clamp(torch.floor(x * white + 0.5) / white, high=1)  # A kernel's quotient is inexact.


def straight_through(value: Tensor, smooth: Tensor) -> Tensor:
    """`value`, with the gradient of `smooth`."""
    return value.detach() + (smooth - smooth.detach()) if needs_gradient(smooth) else value
