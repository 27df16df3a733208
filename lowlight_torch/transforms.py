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
from torch import Generator, Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from lowlight_torch._augment import samplers
from lowlight_torch._augment.arguments import Range, check_single_image_module
from lowlight_torch._augment.attributes import SettingsAsAttributes
from lowlight_torch._augment.clips import enhance_clips
from lowlight_torch._augment.randomness import check_generator, uniform
from lowlight_torch._augment.settings import Enhancement, LowLight, Night, described_by
from lowlight_torch._augment.stray_arrays import find_array_image
from lowlight_torch._augment.workers import Inheritance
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


class _RandomTransform(SettingsAsAttributes, _ImageTransform):
    def __init__(self, sampler: samplers.Sampler, p: float, generator: Generator | None) -> None:
        super().__init__()
        self._sampler, self.p, self.generator = sampler, p, generator

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "generator":
            check_generator(value)
            self._inheritance = Inheritance(value)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.generator = state.get("generator")  # A spawned worker inherits it in this way.

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        self._inheritance.mix_in_worker()
        generator = self.generator
        count = max(_clip_count(image) for image in flat_inputs)
        draws = self._sampler.draw(count, generator)
        return {**draws, "chosen": uniform(0, 1, [count], generator) < self.p}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        count = _clip_count(inpt)
        draws = {name: values[:count] for name, values in params.items()}
        return _map_clips(
            inpt, lambda clips: self._sampler(clips, draws, draws["chosen"], self.generator)
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._sampler.extra_repr()}, p={self.p})"


@described_by(LowLight)
class RandomLowLight(_RandomTransform):
    """{shared}
        generator: A `torch.Generator` for all that is drawn. By default, torch's own are used.

    >>> bool(ll.transforms.RandomLowLight(p=1)(torch.ones(3, 32, 32)).mean() < 0.5)
    True
    """

    def __init__(
        self,
        *,
        stops: Range = LowLight.stops,
        unevenness: float = LowLight.unevenness,
        cast: float = LowLight.cast,
        electrons: Range | None = LowLight.electrons,
        read_noise: Range = LowLight.read_noise,
        bits: int | None = None,
        p: float = LowLight.p,
        generator: Generator | None = None,
        validate_args: bool = True,
    ) -> None:
        settings = LowLight(stops, unevenness, cast, electrons, read_noise, bits, validate_args)
        super().__init__(samplers.LowLightSampler(settings), p, generator)


@described_by(Night)
class RandomNight(_RandomTransform):
    """{shared}
        generator: A `torch.Generator` for all that is drawn. By default, torch's own are used.

    >>> bool(ll.transforms.RandomNight(stops=4, p=1)(torch.full((3, 32, 32), 0.5)).mean() < 0.3)
    True
    """

    def __init__(
        self,
        *,
        stops: Range = Night.stops,
        unevenness: float = Night.unevenness,
        cast: float = Night.cast,
        warmth: Range = Night.warmth,
        lamps: Range = Night.lamps,
        blur: Range = Night.blur,
        electrons: Range | None = Night.electrons,
        denoising: Range = Night.denoising,
        saturation: Range = Night.saturation,
        contrast: Range = Night.contrast,
        crush: Range = Night.crush,
        quality: Range | None = Night.quality,
        p: float = Night.p,
        generator: Generator | None = None,
        validate_args: bool = True,
    ) -> None:
        settings = Night(
            stops, unevenness, cast, warmth, lamps, blur, electrons, denoising, saturation,
            contrast, crush, quality, validate_args,
        )  # fmt: skip
        super().__init__(samplers.NightSampler(settings), p, generator)


@described_by(Enhancement)
class RandomEnhance(_RandomTransform):
    """{shared}
        generator: A `torch.Generator` for all that is drawn. By default, torch's own are used.

    >>> enhance = ll.transforms.RandomEnhance(["oagc", ll.BIMEF(mu=0.8)], p=1)
    >>> enhance(torch.rand(4, 3, 32, 32) / 4).shape
    torch.Size([4, 3, 32, 32])
    """

    def __init__(
        self,
        methods: Sequence[str | nn.Module] | None = None,
        *,
        strength: Range = Enhancement.strength,
        p: float = Enhancement.p,
        generator: Generator | None = None,
        validate_args: bool = True,
    ) -> None:
        settings = Enhancement(methods, strength, validate_args)
        super().__init__(samplers.EnhanceSampler(settings), p, generator)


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
        self.module = module

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "module":
            check_single_image_module(value)
        super().__setattr__(name, value)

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
