"""Augmentations for kornia, alone or inside `AugmentationSequential`.

They take float `(B, C, H, W)` batches on any device, are differentiable, and leave masks, boxes
and keypoints alone. Passing the recorded parameters back repeats a call exactly, noise included.
"""

from collections.abc import Sequence
from typing import Any

import torch
from kornia.augmentation import IntensityAugmentationBase2D
from torch import Tensor, nn

from lowlight_torch._augment import defaults, samplers
from lowlight_torch._augment.arguments import Range
from lowlight_torch._augment.faces import Face
from lowlight_torch._contract.images import check_image

__all__ = ["RandomEnhance", "RandomLowLight", "RandomNight"]


class _RandomAugmentation(Face, IntensityAugmentationBase2D):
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


@defaults.described_by(defaults.LowLight)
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
        stops: Range = defaults.LowLight.stops,
        unevenness: float = defaults.LowLight.unevenness,
        cast: float = defaults.LowLight.cast,
        electrons: Range | None = defaults.LowLight.electrons,
        read_noise: Range = defaults.LowLight.read_noise,
        bits: int | None = None,
        p: float = defaults.LowLight.p,
        same_on_batch: bool = False,
        keepdim: bool = False,
        validate_args: bool = True,
    ) -> None:
        super().__init__(samplers.LowLightSampler(locals()), p, same_on_batch, keepdim)


@defaults.described_by(defaults.Night)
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
        stops: Range = defaults.Night.stops,
        unevenness: float = defaults.Night.unevenness,
        cast: float = defaults.Night.cast,
        warmth: Range = defaults.Night.warmth,
        lamps: Range = defaults.Night.lamps,
        blur: Range = defaults.Night.blur,
        electrons: Range | None = defaults.Night.electrons,
        denoising: Range = defaults.Night.denoising,
        saturation: Range = defaults.Night.saturation,
        contrast: Range = defaults.Night.contrast,
        crush: Range = defaults.Night.crush,
        quality: Range | None = defaults.Night.quality,
        p: float = defaults.Night.p,
        same_on_batch: bool = False,
        keepdim: bool = False,
        validate_args: bool = True,
    ) -> None:
        super().__init__(samplers.NightSampler(locals()), p, same_on_batch, keepdim)


@defaults.described_by(defaults.Enhancement)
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
        strength: Range = defaults.Enhancement.strength,
        p: float = defaults.Enhancement.p,
        same_on_batch: bool = False,
        keepdim: bool = False,
        validate_args: bool = True,
    ) -> None:
        super().__init__(samplers.EnhanceSampler(locals()), p, same_on_batch, keepdim)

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
