"""The inverse of enhancement: what a camera would have recorded with less light."""

import math
from functools import partial

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.boundary import Contract, per_image
from lowlight_torch._contract.images import check_image, from_float, to_floats
from lowlight_torch._contract.settings import Count, Real, broadcasts_to
from lowlight_torch._runtime import Setting

CONTRACT = Contract(
    stops=Real(0, 16),
    red_cast=Real(-4, 4),
    blue_cast=Real(-4, 4),
    electrons=Real(1, 1e9, optional=True),
    read_noise=Real(0, 1000),
)
_MOST_BITS = 16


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
        read_noise: Its standard deviation in electrons, 0 to 1000.
        noise_sample: Standard normal values that broadcast to the image, for noise that repeats.
            By default they are drawn from torch's generator for the image's device.
        bits: Round to this many bits, 1 to 16, with a straight-through gradient.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> white = torch.ones(2, 3, 8, 8)
    >>> dark = ll.functional.darken(white, stops=torch.tensor([1.0, 5.0]), electrons=None)
    >>> dark[:, 0, 0, 0]
    tensor([0.7354, 0.1939])
    """
    check_image(image)
    check_bits(bits)
    if shading is not None:
        shading = _per_image_maps("shading", shading, image.shape[:-3], None)
    if noise_sample is not None:
        noise_sample = _per_image_maps("noise_sample", noise_sample, image.shape[:-3], image)
    maths = partial(_darken, channels=image.shape[-3], shading=shading, noise_sample=noise_sample)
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


def check_bits(bits: int | None) -> None:
    Count(1, optional=True).check("bits", bits)
    if bits is not None and bits > _MOST_BITS:
        raise ValueError(f"bits must be at most {_MOST_BITS}, got {bits}")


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
    channels: int,
    stops: Setting,
    shading: Tensor | None,
    red_cast: Setting,
    blue_cast: Setting,
    electrons: Setting | None,
    read_noise: Setting,
    noise_sample: Tensor | None,
) -> Tensor:
    # Grey arrives as three equal channels; averaging three draws would weaken its noise.
    light = exposed(image[:, :channels], stops, shading, red_cast, blue_cast)
    if electrons is not None:
        light = with_noise(light, electrons, read_noise, noise_sample)
    return ops.linear_to_srgb(light)


def exposed(
    image: Tensor, stops: Setting, shading: Tensor | None, red_cast: Setting, blue_cast: Setting
) -> Tensor:
    """The linear light that reaches the sensor."""
    exposure = -per_image(stops, image)
    if image.shape[1] == 3:
        casts = [per_image(cast, image) for cast in (red_cast, 0.0, blue_cast)]
        exposure = exposure + torch.cat(casts, 1)
    light = ops.srgb_to_linear(image) * exposure.exp2()
    if shading is None:
        return light
    return light * ops.resize(-shading.to(image), image.shape[-2:]).exp2()


def with_noise(
    light: Tensor, electrons: Setting, read_noise: Setting, sample: Tensor | None
) -> Tensor:
    sample = torch.randn_like(light) if sample is None else sample.to(light)
    # In electrons. The toe of `power` bounds the root's slope at black without read noise.
    deviation = ops.power(light * electrons + read_noise**2, 0.5)
    return light + sample * deviation / electrons


def quantize(image: Tensor, bits: int) -> Tensor:
    (smooth,), white = to_floats([image], validate=False), 2**bits - 1
    rounded = (smooth.detach() * white).round() / white
    return from_float(rounded + (smooth - smooth.detach()), image.dtype)
