"""A photo taken at night: a dim scene, through a lens, a sensor and a camera's processing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from lowlight_torch import ops
from lowlight_torch._augment import camera, jpeg
from lowlight_torch._augment.arguments import checked_number
from lowlight_torch._augment.blur import blurred, gaussian_taps
from lowlight_torch._augment.camera import LOG_2
from lowlight_torch._augment.camera_curve import tabulated, toned
from lowlight_torch._augment.randomness import uniform
from lowlight_torch._contract.boundary import Contract, per_image
from lowlight_torch._contract.settings import Real
from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, clamp_keeping_gradient, exp, stage
from lowlight_torch._runtime.modes import has_values, is_accelerator
from lowlight_torch._runtime.stencils.convolution import constant
from lowlight_torch.ops._switches import ramp
from lowlight_torch.ops.color import linear_to_srgb

_BLUR = Real(0, 8)
CONTRACT = Contract(
    **{
        name: camera.CONTRACT.kinds[name]
        for name in ("stops", "red_cast", "blue_cast", "electrons")
    },
    unevenness=Real(0, 8),
    cast=Real(0, 2),
    warmth=Real(-2, 2),
    lamps=Real(0, 1),
    blur=_BLUR,
    denoising=Real(-4, 1),
    saturation=Real(0, 4),
    contrast=Real(0.25, 4),
    crush=Real(0, 0.5),
    quality=Real(1, 100, optional=True),
)
SHADING_GRID = (3, 3)
_READ_NOISE = 2.0  # electrons
_DIMMEST_LAMP = 0.6
_BINOMIAL = ((1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16),)


def night(
    image: Tensor,
    *,
    stops: Setting = 3.0,
    unevenness: Setting = 0.0,
    shading: Tensor | None = None,
    cast: Setting = 0.0,
    red_cast: Setting = 0.0,
    blue_cast: Setting = 0.0,
    warmth: Setting = 0.0,
    lamps: Setting = 0.3,
    blur: Setting = 0.75,
    max_blur: float | None = None,
    electrons: Setting | None = 10_000.0,
    noise_sample: Tensor | None = None,
    denoising: Setting = 0.5,
    saturation: Setting = 0.9,
    contrast: Setting = 1.2,
    crush: Setting = 0.025,
    quality: Setting | None = 75.0,
    generator: Generator | None = None,
    validate_args: bool = True,
) -> Tensor:
    """Make a daylight photo look as if taken at night: `RandomNight` with given settings.

    A setting is a number, a tensor with one value or one per image, or a parameter, and gets a
    gradient. Only the noise is random, and the patterns that `unevenness` and `cast` scale.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        stops: How many times the light is halved, 0 to 16.
        unevenness: The size in stops, 0 to 8, of a random pattern of light and shade.
        shading: A pattern of your own: further stops down, as an `(..., h, w)` map of any size,
            which is smoothly resized to the image. One map, or one per image.
        cast: The size in stops, 0 to 2, of a random colour cast. Grey images take no cast.
        red_cast: A cast of your own: stops of red above green, -4 to 4.
        blue_cast: The same for blue.
        warmth: Stops by which red rises and blue falls, -2 to 2.
        lamps: The share of `stops` that highlights are spared, 0 to 1.
        blur: The standard deviation of the lens's blur in pixels, 0 to 8.
        max_blur: A ceiling on `blur`, which fixes the size of its kernel. Give one if `blur` is
            a tensor, whose values are never read: without it, the work is that for a blur of 8.
        electrons: What a pixel collects at white, 1 to 1e9; fewer mean more noise. None turns
            noise off.
        noise_sample: Standard normal values that broadcast to the image, to use as the noise.
            By default they are drawn.
        denoising: The share of the finest detail and noise that is lost, -4 to 1. Below 0, it
            sharpens.
        saturation: The factor on colour, 0 to 4.
        contrast: The slope of the tone curve in the dark middle tones, 0.25 to 4.
        crush: The level below which tones sink towards black, 0 to 0.5.
        quality: The JPEG quality, 1 to 100. Gradients pass straight through its rounding. None
            leaves out compression and all rounding.
        generator: Draws what is random. By default, torch's own for the image's device does.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> stops = torch.tensor([2.0, 5.0], requires_grad=True)
    >>> ll.functional.night(torch.full((2, 3, 16, 16), 0.5), stops=stops).mean().backward()
    >>> stops.grad < 0
    tensor([True, True])
    """
    extras = camera.prepared_extras(image, shading, noise_sample, generator)
    if max_blur is not None:
        max_blur = checked_number("max_blur", max_blur, _BLUR)
    result = CONTRACT.run(
        partial(_night, max_blur=max_blur, **extras),
        [image],
        stops=stops,
        unevenness=unevenness,
        cast=cast,
        red_cast=red_cast,
        blue_cast=blue_cast,
        warmth=warmth,
        lamps=lamps,
        blur=blur,
        electrons=electrons,
        denoising=denoising,
        saturation=saturation,
        contrast=contrast,
        crush=crush,
        quality=quality,
        validate_args=validate_args,
    )
    return result if quality is None else camera.quantize(result, 8)


def drawn_night(
    image: Tensor,
    drawn: dict[str, Any],
    *,
    max_blur: float,
    noise_sample: Tensor | None,
    generator: Generator | None,
    validate_args: bool,
) -> Tensor:
    """`night` for a sampler, whose draws are in range, and shaped as the maths takes them."""
    settings = camera.prepared_extras(image, None, noise_sample, generator) | drawn
    maths = partial(_night, **settings, max_blur=max_blur, unevenness=0.0, cast=0.0, warmth=0.0)
    result = CONTRACT.run(maths, [image], validate_args=validate_args)
    return result if drawn["quality"] is None else camera.quantize(result, 8)


def _night(
    image: Tensor,
    *,
    given: Tensor,
    stops: Setting,
    unevenness: Setting,
    shading: Tensor | None,
    cast: Setting,
    red_cast: Setting,
    blue_cast: Setting,
    warmth: Setting,
    lamps: Setting,
    blur: Setting,
    max_blur: float | None,
    electrons: Setting | None,
    noise_sample: Tensor | None,
    denoising: Setting,
    saturation: Setting,
    contrast: Setting,
    crush: Setting,
    quality: Setting | None,
    generator: Generator | None,
) -> Tensor:
    image = image[:, : given.shape[1]]

    def pattern(*shape: int) -> Tensor:
        return uniform(-1, 1, (image.shape[0], 1, *shape), generator, image.device).to(image)

    shade = per_image(0.0, image) if shading is None else camera.enlarged(shading, image)
    if isinstance(unevenness, Tensor) or unevenness:
        shade = shade + camera.enlarged(unevenness * pattern(*SHADING_GRID), image)
    if isinstance(cast, Tensor) or cast:
        red_cast, blue_cast = red_cast + cast * pattern(1, 1), blue_cast + cast * pattern(1, 1)
    if isinstance(warmth, Tensor) or warmth:
        red_cast, blue_cast = red_cast + warmth, blue_cast - warmth
    limit = _BLUR.high if isinstance(blur, Tensor) else blur
    taps = gaussian_taps(
        per_image(blur, image),
        limit if max_blur is None else max_blur,
        same_radius=max_blur is not None,
    )
    tone_curve: Callable[[Tensor], Tensor] = partial(
        toned, crush=per_image(crush, image), contrast=contrast
    )
    if given.dtype == torch.uint8 and not is_accelerator(image) and has_values(image):
        tone_curve = tabulated(tone_curve, image)
    image = _photographed(
        image,
        given,
        shade,
        *([] if electrons is None else [camera.noise_for(image, noise_sample, generator)]),
        gains=camera.channel_gains(image, stops, red_cast, blue_cast),
        spared_stops=stops * lamps,
        taps=taps,
        electrons=electrons,
        denoising=denoising,
        saturation=saturation,
        tone_curve=tone_curve,
    )
    return image if quality is None else jpeg.compressed(image, per_image(quality, image))


@stage(halo=lambda taps, **_: len(taps) // 2 + 2)
def _photographed(
    image: Tensor,
    given: Tensor,
    shade: Tensor,
    noise: Tensor | None = None,
    *,
    gains: Tensor,
    spared_stops: Setting,
    taps: Tensor,
    electrons: Setting | None,
    denoising: Setting,
    saturation: Setting,
    tone_curve: Callable[[Tensor], Tensor],
) -> Tensor:
    x = _lit(camera.decoded(image, given), ops.luma(image), shade, spared_stops)
    if electrons is None or noise is None:
        x = linear_to_srgb(blurred(x, taps, gains))
    else:
        x = _recorded(blurred(x, taps, gains * electrons), noise, electrons)
    # On a CPU, `ops.binomial_blur` takes twice as long.
    x = x.lerp(blurred(x, constant(_BINOMIAL, x).view(-1, 1, 1, 1, 1), 1.0), denoising)
    return tone_curve(_saturated(x, ops.luma(x), saturation))


@formula()
def _lit(light: Tensor, luma: Tensor, shade: Tensor, spared_stops: Setting) -> Tensor:
    return light * exp(spared_stops * ramp(luma, _DIMMEST_LAMP, 1.0) - shade, rate=LOG_2)


@formula()
def _recorded(count: Tensor, sample: Tensor, electrons: Setting) -> Tensor:
    """`camera.with_noise`, whose read noise here bounds the root's slope, and then encoded."""
    deviation = torch.sqrt(count + _READ_NOISE * _READ_NOISE)
    light = torch.addcmul(count, deviation, sample)
    light /= electrons
    return linear_to_srgb(light)


@formula()
def _saturated(x: Tensor, luma: Tensor, saturation: Setting) -> Tensor:
    return clamp_keeping_gradient(torch.lerp(luma, x, saturation))
