"""The random transforms' default settings and descriptions, which every framework's face shares."""

from collections.abc import Callable
from inspect import cleandoc
from typing import TypeVar

T = TypeVar("T", bound=type)


def described_by(shared: type) -> Callable[[T], T]:
    """Put the shared docstring in place of `{shared}` in a face's own."""

    def decorate(face: T) -> T:
        face.__doc__ = cleandoc(face.__doc__ or "").format(shared=cleandoc(shared.__doc__ or ""))
        return face

    return decorate


class LowLight:
    """Darken images as `ll.functional.darken` does, with random settings and noise.

    A `(low, high)` pair is drawn from uniformly, and a number is fixed.

    Args:
        stops: How many times the light is halved.
        unevenness: The lighting varies smoothly over the image by about this many stops each way.
        cast: Red and blue each move by up to this many stops.
        electrons: What a pixel collects at white, drawn on a log scale. None turns noise off.
        read_noise: Its standard deviation in electrons.
        bits: Round to this many bits, with a straight-through gradient.
        p: The probability that an image is darkened.
        validate_args: Whether to check the pixel values, which waits for the device.
    """

    stops = (4.0, 7.0)
    unevenness = 0.5
    cast = 0.5
    electrons = (5_000.0, 20_000.0)
    read_noise = (1.0, 3.0)
    p = 0.5


class Night:
    """Make daylight photos look as if taken at night, with a camera's processing.

    A `(low, high)` pair is drawn from uniformly, and a number is fixed. The steps come in this
    order.

    Args:
        stops: How many times the light is halved.
        unevenness: The lighting varies smoothly over the image by about this many stops each way.
        cast: Red and blue each move by up to this many stops.
        warmth: Red rises and blue falls by this many stops, as under street lamps.
        lamps: The share of `stops` that highlights are spared, 0 to 1.
        blur: The standard deviation of the lens's blur, in pixels.
        electrons: What a pixel collects at white, drawn on a log scale. None turns noise off.
        denoising: The share of the finest detail and noise that is lost. Below 0, it sharpens.
        saturation: The factor on colour.
        contrast: The slope of an S-curve in the dark middle tones.
        crush: The level below which tones sink towards black.
        quality: JPEG's, 1 to 100. None leaves out compression and all rounding.
        p: The probability that an image is changed.
        validate_args: Whether to check the pixel values, which waits for the device.
    """

    stops = (1.0, 5.0)
    unevenness = 1.5
    cast = 0.0
    warmth = 0.0
    lamps = (0.0, 0.6)
    blur = (0.0, 1.5)
    electrons = (5_000.0, 20_000.0)
    denoising = (0.0, 1.0)
    saturation = (0.6, 1.2)
    contrast = (1.0, 1.4)
    crush = (0.0, 0.05)
    quality = (50.0, 95.0)
    p = 0.5


class Enhancement:
    """Enhance each image with a random method, at a random strength.

    Args:
        methods: Names from `ll.functional`, or modules that take `strength` in a call. By
            default, `auto_enhance`, `bimef`, `illumination_fusion`, `virtual_exposure`,
            `brightening` and `oagc`.
        strength: A `(low, high)` pair to draw from uniformly, or a number; 0 to 2.
        p: The probability that an image is enhanced.
        validate_args: Passed to the methods that are given by name.
    """

    strength = (0.25, 1.0)
    p = 0.5
