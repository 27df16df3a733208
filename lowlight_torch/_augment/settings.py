"""The random transforms' settings, with the defaults and descriptions that all frameworks share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from inspect import cleandoc
from typing import ClassVar, TypeVar

from torch import nn

from lowlight_torch._augment.arguments import Range

T = TypeVar("T", bound=type)


def described_by(shared: type) -> Callable[[T], T]:
    """Put the shared docstring in place of `{shared}` in a transform's own."""

    def decorate(transform: T) -> T:
        own, common = (cleandoc(x.__doc__ or "") for x in (transform, shared))
        transform.__doc__ = own.format(shared=common)
        return transform

    return decorate


@dataclass(frozen=True)
class LowLight:
    """Make photos look like short raw exposures: very dark, and with a sensor's noise.

    Where the default is a pair, give a `(low, high)` range to draw from, or a number to fix it.
    `ll.functional.darken` is the same model with given settings.

    Args:
        stops: How many times the light is halved, 0 to 16.
        unevenness: Parts of the image get up to about this many stops more or less light.
        cast: Red and blue each move at random by up to this many stops.
        electrons: How many electrons a white pixel collects, drawn on a log scale. Fewer mean more
            noise, and None means none.
        read_noise: The standard deviation, in electrons, of the noise that even black has.
        bits: Round to this many bits, or not at all if None. Gradients pass straight through.
        p: The probability that an image is darkened.
        validate_args: Whether to check the pixel values, which waits for the device.
    """

    stops: Range = (4.0, 7.0)
    unevenness: float = 0.5
    cast: float = 0.5
    electrons: Range | None = (5_000.0, 20_000.0)
    read_noise: Range = (1.0, 3.0)
    bits: int | None = None
    validate_args: bool = True
    p: ClassVar[float] = 0.5


@dataclass(frozen=True)
class Night:
    """Make daylight photos look as if taken at night, with a camera's processing.

    Where the default is a pair, give a `(low, high)` range to draw from, or a number to fix it.
    `ll.functional.night` is the same model with given settings.

    Args:
        stops: How many times the light is halved, 0 to 16.
        unevenness: Parts of the image get up to about this many stops more or less light.
        cast: Red and blue each move at random by up to this many stops.
        warmth: Red rises and blue falls by this many stops, as under street lamps. It may be a
            range.
        lamps: The share of the darkening that highlights escape. At 1 they stay as bright as lamps.
        blur: The standard deviation of the lens's blur, in pixels.
        electrons: How many electrons a white pixel collects, drawn on a log scale. Fewer mean more
            noise, and None means none.
        denoising: The share of the finest detail and noise that is smoothed away. Below 0, it
            sharpens.
        saturation: The factor on colour: 0 gives grey, and 1 changes nothing.
        contrast: The slope of an S-shaped tone curve in the dark tones. At 1 it changes nothing.
        crush: Tones below this level, where white is 1, sink towards black.
        quality: The JPEG quality, 1 to 100. None leaves out compression and all rounding.
        p: The probability that an image is changed.
        validate_args: Whether to check the pixel values, which waits for the device.
    """

    stops: Range = (1.0, 5.0)
    unevenness: float = 1.5
    cast: float = 0.0
    warmth: Range = 0.0
    lamps: Range = (0.0, 0.6)
    blur: Range = (0.0, 1.5)
    electrons: Range | None = (5_000.0, 20_000.0)
    denoising: Range = (0.0, 1.0)
    saturation: Range = (0.6, 1.2)
    contrast: Range = (1.0, 1.4)
    crush: Range = (0.0, 0.05)
    quality: Range | None = (50.0, 95.0)
    validate_args: bool = True
    p: ClassVar[float] = 0.5


@dataclass(frozen=True)
class Enhancement:
    """Enhance each image with a random method, at a random strength.

    Args:
        methods: Names from `ll.functional`, or modules that take `strength` in a call. By
            default, `auto_enhance`, `bimef`, `illumination_fusion`, `virtual_exposure`,
            `brightening` and `oagc`.
        strength: A `(low, high)` range to draw from, or a number. 0 gives the input, 1 the method's
            result, and 2 is the most.
        p: The probability that an image is enhanced.
        validate_args: Whether the methods that are given by name check the pixel values.
    """

    methods: Sequence[str | nn.Module] | None = None
    strength: Range = (0.25, 1.0)
    validate_args: bool = True
    p: ClassVar[float] = 0.5
