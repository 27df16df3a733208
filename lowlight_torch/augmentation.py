"""Augmentations for kornia, alone or inside `AugmentationSequential`.

They take float `(B, C, H, W)` batches on any device, are differentiable, and leave masks, boxes
and keypoints alone. Passing the recorded parameters back repeats a call exactly, noise included.
"""

from collections.abc import Sequence
from typing import Any

import torch
from kornia.augmentation import IntensityAugmentationBase2D
from torch import Tensor, nn

from lowlight_torch._augment import samplers
from lowlight_torch._augment.arguments import Range, checked_probability
from lowlight_torch._contract.images import check_image

__all__ = ["RandomEnhance", "RandomLowLight", "RandomNight"]


class _RandomAugmentation(IntensityAugmentationBase2D):
    def __init__(
        self,
        sampler: samplers.Sampler,
        p: float,
        same_on_batch: bool,
        keepdim: bool,
    ) -> None:
        super().__init__(p=checked_probability(p), same_on_batch=same_on_batch, keepdim=keepdim)
        self._sampler = sampler

    def generate_parameters(self, batch_shape: tuple[int, ...]) -> dict[str, Tensor]:
        if not self.same_on_batch:
            return self._sampler.draw(batch_shape[0])
        draws = self._sampler.draw(1)
        return {name: one.repeat_interleave(batch_shape[0], 0) for name, one in draws.items()}

    def _augment(self, images: Tensor, params: dict[str, Tensor], **options: Any) -> Tensor:
        # kornia would process every image and then select; skipped ones should cost nothing.
        check_image(images)
        chosen = params["batch_prob"] > 0.5
        return self._sampler(images.unsqueeze(1), params, chosen, **options).squeeze(1)

    def __repr__(self) -> str:
        shared = f"p={self.p}, same_on_batch={self.same_on_batch}"
        return f"{type(self).__name__}({self._sampler.extra_repr()}, {shared})"


class _RandomNoisyAugmentation(_RandomAugmentation):
    def generate_parameters(self, batch_shape: tuple[int, ...]) -> dict[str, Tensor]:
        # A seed in place of the noise, which is large and best drawn on the images' device.
        # Each image has a copy, since kornia's containers expect that of every parameter.
        seed = torch.randint(2**62, (1,), device="cpu").repeat(batch_shape[0])
        return {**super().generate_parameters(batch_shape), "noise_seed": seed}

    def apply_transform(
        self,
        input: Tensor,
        params: dict[str, Tensor],
        flags: dict[str, Any],
        transform: Tensor | None = None,
    ) -> Tensor:
        def sample_noise(clips: Tensor) -> Tensor:
            generator = torch.Generator(clips.device).manual_seed(int(params["noise_seed"][0]))
            shape = clips.shape[1:] if self.same_on_batch else clips.shape
            return torch.randn(shape, generator=generator, dtype=torch.float32, device=clips.device)

        return self._augment(input, params, sample_noise=sample_noise)


class RandomLowLight(_RandomNoisyAugmentation):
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
        same_on_batch: Whether all images share one draw, and one sample of noise.
        keepdim: Whether a `(C, H, W)` image comes back without a batch dimension.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> darken, photos = ll.augmentation.RandomLowLight(p=1), torch.rand(4, 3, 32, 32)
    >>> dark = darken(photos)
    >>> torch.equal(darken(photos, params=darken._params), dark)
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
        same_on_batch: bool = False,
        keepdim: bool = False,
        validate_args: bool = True,
    ) -> None:
        sampler = samplers.LowLightSampler(
            stops, unevenness, cast, electrons, read_noise, bits, validate_args
        )
        super().__init__(sampler, p, same_on_batch, keepdim)


class RandomNight(_RandomNoisyAugmentation):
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
        same_on_batch: Whether all images share one draw, and one sample of noise.
        keepdim: Whether a `(C, H, W)` image comes back without a batch dimension.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> night, photos = ll.augmentation.RandomNight(p=1), torch.rand(4, 3, 32, 32)
    >>> dark = night(photos)
    >>> torch.equal(night(photos, params=night._params), dark)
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
        same_on_batch: bool = False,
        keepdim: bool = False,
        validate_args: bool = True,
    ) -> None:
        super().__init__(samplers.NightSampler(locals()), p, same_on_batch, keepdim)


class RandomEnhance(_RandomAugmentation):
    """Enhance each image with a random method, at a random strength.

    Args:
        methods: Names from `ll.functional`, or modules that take `strength` in a call. By
            default, every single-image method.
        strength: A `(low, high)` pair to draw from uniformly, or a number; 0 to 2.
        p: The probability that an image is enhanced.
        same_on_batch: Whether all images share one method and strength.
        keepdim: Whether a `(C, H, W)` image comes back without a batch dimension.
        validate_args: Passed to the methods that are given by name.

    >>> enhance = ll.augmentation.RandomEnhance(["oagc", ll.BIMEF(mu=0.8)], p=1)
    >>> enhance(torch.rand(4, 3, 32, 32) / 4).shape
    torch.Size([4, 3, 32, 32])
    """

    def __init__(
        self,
        methods: Sequence[str | nn.Module] | None = None,
        *,
        strength: Range = (0.25, 1.0),
        p: float = 0.5,
        same_on_batch: bool = False,
        keepdim: bool = False,
        validate_args: bool = True,
    ) -> None:
        sampler = samplers.EnhanceSampler(methods, strength, validate_args)
        super().__init__(sampler, p, same_on_batch, keepdim)

    def apply_transform(
        self,
        input: Tensor,
        params: dict[str, Tensor],
        flags: dict[str, Any],
        transform: Tensor | None = None,
    ) -> Tensor:
        return self._augment(input, params)
