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
from lowlight_torch._augment.arguments import Range
from lowlight_torch._augment.attributes import SettingsAsAttributes
from lowlight_torch._augment.settings import Enhancement, LowLight, Night, described_by
from lowlight_torch._contract.images import check_image

__all__ = ["RandomEnhance", "RandomLowLight", "RandomNight"]


class _RandomAugmentation(SettingsAsAttributes, IntensityAugmentationBase2D):
    def __init__(
        self,
        sampler: samplers.Sampler,
        p: float,
        same_on_batch: bool,
        keepdim: bool,
    ) -> None:
        super().__init__(p=p, same_on_batch=same_on_batch, keepdim=keepdim)
        self._sampler = sampler

    def generate_parameters(self, batch_shape: tuple[int, ...]) -> dict[str, Tensor]:
        if not self.same_on_batch:
            return self._sampler.draw(batch_shape[0])
        draws = self._sampler.draw(1)
        return {name: one.repeat_interleave(batch_shape[0], 0) for name, one in draws.items()}

    def _augment(
        self, images: Tensor, params: dict[str, Tensor], length: int = 1, **options: Any
    ) -> Tensor:
        """The images are the frames of clips of that length."""
        # kornia would process every image and then select; skipped ones should cost nothing.
        check_image(images)
        draws = {k: x[::length] for k, x in params.items() if isinstance(x, Tensor) and x.ndim}
        clips = images.unflatten(0, (len(images) // length, length))
        return self._sampler(clips, draws, draws["batch_prob"] > 0.5, **options).flatten(0, 1)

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


@described_by(LowLight)
class RandomLowLight(_RandomNoisyAugmentation):
    """{shared}
        same_on_batch: Whether all images share one draw, and one sample of noise.
        keepdim: Whether a `(C, H, W)` image comes back without a batch dimension.

    >>> darken, photos = ll.augmentation.RandomLowLight(p=1), torch.rand(4, 3, 32, 32)
    >>> dark = darken(photos)
    >>> torch.equal(darken(photos, params=darken._params), dark)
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
        same_on_batch: bool = False,
        keepdim: bool = False,
        validate_args: bool = True,
    ) -> None:
        settings = LowLight(stops, unevenness, cast, electrons, read_noise, bits, validate_args)
        super().__init__(samplers.LowLightSampler(settings), p, same_on_batch, keepdim)


@described_by(Night)
class RandomNight(_RandomNoisyAugmentation):
    """{shared}
        same_on_batch: Whether all images share one draw, and one sample of noise.
        keepdim: Whether a `(C, H, W)` image comes back without a batch dimension.

    >>> night, photos = ll.augmentation.RandomNight(p=1), torch.rand(4, 3, 32, 32)
    >>> dark = night(photos)
    >>> torch.equal(night(photos, params=night._params), dark)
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
        same_on_batch: bool = False,
        keepdim: bool = False,
        validate_args: bool = True,
    ) -> None:
        settings = Night(
            stops, unevenness, cast, warmth, lamps, blur, electrons, denoising, saturation,
            contrast, crush, quality, validate_args,
        )  # fmt: skip
        super().__init__(samplers.NightSampler(settings), p, same_on_batch, keepdim)


@described_by(Enhancement)
class RandomEnhance(_RandomAugmentation):
    """{shared}
        same_on_batch: Whether all images share one method and strength.
        keepdim: Whether a `(C, H, W)` image comes back without a batch dimension.

    >>> enhance = ll.augmentation.RandomEnhance(["oagc", ll.BIMEF(mu=0.8)], p=1)
    >>> enhance(torch.rand(4, 3, 32, 32) / 4).shape
    torch.Size([4, 3, 32, 32])
    """

    def __init__(
        self,
        methods: Sequence[str | nn.Module] | None = None,
        *,
        strength: Range = Enhancement.strength,
        p: float = Enhancement.p,
        same_on_batch: bool = False,
        keepdim: bool = False,
        validate_args: bool = True,
    ) -> None:
        settings = Enhancement(methods, strength, validate_args)
        super().__init__(samplers.EnhanceSampler(settings), p, same_on_batch, keepdim)

    def apply_transform(
        self,
        input: Tensor,
        params: dict[str, Tensor],
        flags: dict[str, Any],
        transform: Tensor | None = None,
    ) -> Tensor:
        return self._augment(input, params, _clip_length(params, len(input)))


def _clip_length(params: dict[str, Tensor], frames: int) -> int:
    """How many frames in a row are one video's, and share a draw, as in `VideoSequential`."""
    videos = int(params.get("video_batch_size", 0))
    if not videos or frames != len(params["method"]):
        return 1
    draws = (params[name].reshape(videos, -1) for name in ("method", "strength", "batch_prob"))
    return frames // videos if all((x == x[:, :1]).all() for x in draws) else 1
