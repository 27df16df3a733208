"""Transforms for `torchvision.transforms.v2`.

They take PIL images, tensors, `tv_tensors.Image` and `Video`, alone or in nested samples, keep
their types, and leave masks, boxes and labels alone. The images of one sample share a draw, as do
the frames of a `Video`. Unlike in torchvision's own transforms, each image of a batch has its own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from lowlight_torch._augment import samplers
from lowlight_torch._augment.arguments import Range, check_single_image_module, checked_probability
from lowlight_torch._augment.clips import enhance_clips
from lowlight_torch._augment.stray_arrays import find_array_image
from lowlight_torch._contract.images import check_image

__all__ = ["Enhance", "RandomEnhance", "RandomLowLight", "RandomNight"]

_PIL_MODES = ("RGB", "L", "I;16")
_PIL_ALPHA_MODES = ("RGBA", "LA")


def _is_plain_tensor(value: object) -> bool:
    return isinstance(value, Tensor) and not isinstance(value, tv_tensors.TVTensor)


class _ImageTransform(v2.Transform):
    _transformed_types = (PIL.Image.Image, tv_tensors.Image, tv_tensors.Video, _is_plain_tensor)

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        # torchvision would pass an array through untouched, and nobody would notice.
        if not any(v2.check_type(value, self._transformed_types) for value in flat_inputs):
            kinds = ", ".join(type(value).__name__ for value in flat_inputs)
            raise TypeError(
                f"expected a PIL image, a tensor, an Image or a Video in the sample, got {kinds}; "
                "v2.ToImage() converts an array"
            )
        if any(isinstance(value, tv_tensors.Image | tv_tensors.Video) for value in flat_inputs):
            return
        unmarked = (np.ndarray, *self._transformed_types)
        array = find_array_image([x for x in flat_inputs if v2.check_type(x, unmarked)])
        if array is not None:
            raise TypeError(
                "expected a PIL image, a tensor, an Image or a Video as the sample's image, got an "
                f"ndarray shaped {array.shape}; v2.ToImage() converts an array, and "
                "tv_tensors.Mask marks a mask"
            )


class _RandomTransform(_ImageTransform):
    def __init__(self, sampler: samplers.Sampler, p: float) -> None:
        super().__init__()
        self._sampler = sampler
        self.p = checked_probability(p)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        count = max(_clip_count(image) for image in flat_inputs)
        return {**self._sampler.draw(count), "chosen": torch.rand(count, device="cpu") < self.p}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        count = _clip_count(inpt)
        draws = {name: values[:count] for name, values in params.items()}
        return _map_clips(inpt, lambda clips: self._sampler(clips, draws, draws["chosen"]))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._sampler.extra_repr()}, p={self.p})"


class RandomLowLight(_RandomTransform):
    """Darken images as `ll.functional.darken` does, with random settings and fresh noise.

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

    >>> bool(ll.transforms.RandomLowLight(p=1)(torch.ones(3, 32, 32)).mean() < 0.5)
    True
    """

    def __init__(
        self,
        *,
        stops: Range = (4.0, 7.0),
        unevenness: float = 0.5,
        cast: float = 0.5,
        electrons: Range | None = (5_000.0, 20_000.0),
        read_noise: Range = (1.0, 3.0),
        bits: int | None = None,
        p: float = 0.5,
        validate_args: bool = True,
    ) -> None:
        sampler = samplers.LowLightSampler(
            stops, unevenness, cast, electrons, read_noise, bits, validate_args
        )
        super().__init__(sampler, p)


class RandomNight(_RandomTransform):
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

    >>> bool(ll.transforms.RandomNight(stops=4, p=1)(torch.full((3, 32, 32), 0.5)).mean() < 0.3)
    True
    """

    def __init__(
        self,
        *,
        stops: Range = (1.0, 5.0),
        unevenness: float = 1.5,
        cast: float = 0.0,
        warmth: Range = 0.0,
        lamps: Range = (0.0, 0.6),
        blur: Range = (0.0, 1.5),
        electrons: Range | None = (5_000.0, 20_000.0),
        denoising: Range = (0.0, 1.0),
        saturation: Range = (0.6, 1.2),
        contrast: Range = (1.0, 1.4),
        crush: Range = (0.0, 0.05),
        quality: Range | None = (50.0, 95.0),
        p: float = 0.5,
        validate_args: bool = True,
    ) -> None:
        super().__init__(samplers.NightSampler(locals()), p)


class RandomEnhance(_RandomTransform):
    """Enhance each image with a random method, at a random strength.

    Args:
        methods: Names from `ll.functional`, or modules that take `strength` in a call. By
            default, every single-image method.
        strength: A `(low, high)` pair to draw from uniformly, or a number; 0 to 2.
        p: The probability that an image is enhanced.
        validate_args: Passed to the methods that are given by name.

    >>> enhance = ll.transforms.RandomEnhance(["oagc", ll.BIMEF(mu=0.8)], p=1)
    >>> enhance(torch.rand(4, 3, 32, 32) / 4).shape
    torch.Size([4, 3, 32, 32])
    """

    def __init__(
        self,
        methods: Sequence[str | nn.Module] | None = None,
        *,
        strength: Range = (0.25, 1.0),
        p: float = 0.5,
        validate_args: bool = True,
    ) -> None:
        super().__init__(samplers.EnhanceSampler(methods, strength, validate_args), p)


class Enhance(_ImageTransform):
    """Apply one single-image method to the images of a sample.

    Args:
        module: A method such as `ll.BIMEF()`, or any module from `(B, C, H, W)` images to the
            same. If it has `estimate`, the frames of a `Video` share the median of theirs.

    >>> image, label = ll.transforms.Enhance(ll.BIMEF())(torch.rand(3, 32, 32) / 4, 7)
    >>> image.shape, label
    (torch.Size([3, 32, 32]), 7)
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        check_single_image_module(module)
        self.module = module

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        return _map_clips(inpt, lambda clips: enhance_clips(self.module, clips))


def _clip_count(image: Tensor | PIL.Image.Image) -> int:
    if isinstance(image, PIL.Image.Image):
        return 1
    return math.prod(image.shape[: -4 if isinstance(image, tv_tensors.Video) else -3])


def _map_clips(image: Any, apply: Callable[[Tensor], Tensor]) -> Any:
    """Call `apply` on `image` as `(N, T, C, H, W)`, and answer in the type that came."""
    if isinstance(image, PIL.Image.Image):
        return _map_pil(image, apply)
    pixels = image.as_subclass(Tensor)
    check_image(pixels)
    length = image.shape[-4] if isinstance(image, tv_tensors.Video) else 1
    clips = pixels.reshape(_clip_count(image), length, *image.shape[-3:])
    result = apply(clips).reshape(image.shape)
    return result if _is_plain_tensor(image) else tv_tensors.wrap(result, like=image)


def _map_pil(image: PIL.Image.Image, apply: Callable[[Tensor], Tensor]) -> PIL.Image.Image:
    if image.mode in _PIL_ALPHA_MODES:
        result = _map_pil(image.convert(image.mode[:-1]), apply)
        result.putalpha(image.getchannel("A"))
        return result
    if image.mode not in _PIL_MODES:
        raise ValueError(
            f"expected a PIL image in mode {', '.join(_PIL_MODES + _PIL_ALPHA_MODES)}, got "
            f"{image.mode}; use image.convert('RGB'), or tv_tensors.Mask(image) if it is a mask"
        )
    # Through NumPy, since torchvision's conversions do not keep 16 bits.
    array = np.array(image)
    pixels = torch.from_numpy(np.atleast_3d(array)).permute(2, 0, 1)
    pixels = _map_clips(pixels, apply).permute(1, 2, 0)
    return PIL.Image.fromarray(pixels.numpy().reshape(array.shape))
