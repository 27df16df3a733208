"""Transforms for albumentations, and for what is trained through it, such as Ultralytics' YOLO.

They take NumPy images, `(H, W, 3)`, `(H, W, 1)` or `(H, W)`, as uint8, uint16 or floats in [0, 1],
and leave masks, boxes and keypoints alone. The frames of `images=` share a draw, as in a video.
AlbumentationsX, which installs under the same name, serves as well.
"""

import inspect
import random
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from lowlight_torch._augment import samplers
from lowlight_torch._augment.arguments import Range, checked_probability, method_module
from lowlight_torch._augment.clips import enhance_clips
from lowlight_torch._augment.settings import Enhancement, LowLight, Night, described_by
from lowlight_torch._augment.workers import worker_seed
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch._contract.images import check_image

try:
    from albumentations import ImageOnlyTransform
    from albumentations.core import transforms_interface
except ModuleNotFoundError as error:
    error.add_note('ll.albumentations needs: pip install "lowlight-torch[albumentations]"')
    raise

__all__ = ["Enhance", "RandomEnhance", "RandomLowLight", "RandomNight"]

_ChannelOrder = Literal["rgb", "bgr"]
# A name, a module, or what `to_dict` wrote for a module.
_Method = str | nn.Module | dict[str, Any]


if hasattr(ImageOnlyTransform, "sample_parameters"):  # AlbumentationsX

    class _Drawing(ImageOnlyTransform):
        """The library itself gives each of a loader's workers its own random state."""

        def sample_parameters(self, *, sampling: Any, **_: Any) -> Any:
            drawn = self._drawn(sampling.random_generator)
            wrap = getattr(transforms_interface, "SampledParams", None)  # Its 2.4.0 takes a dict.
            return drawn if wrap is None else wrap(params=drawn)

else:

    class _Drawing(ImageOnlyTransform):  # type: ignore[no-redef]
        """The library gives all of a loader's workers one random state, again in each epoch."""

        _seeded_in: int | None = None  # the `worker_seed` of the process that last set that state

        def set_random_seed(self, *args: Any, **kwargs: Any) -> None:
            super().set_random_seed(*args, **kwargs)
            self._seeded_in = worker_seed()

        def set_random_state(self, *args: Any, **kwargs: Any) -> None:
            super().set_random_state(*args, **kwargs)
            self._seeded_in = worker_seed()

        def __call__(self, *args: Any, **kwargs: Any) -> Any:
            if (seed := worker_seed()) not in (None, self._seeded_in):
                mixed = np.random.default_rng([self.random_generator.integers(2**62), seed])
                self.set_random_state(mixed, random.Random(int(mixed.integers(2**62))))
            return super().__call__(*args, **kwargs)

        def get_params(self) -> dict[str, Any]:
            return self._drawn(self.random_generator)


class _ArrayTransform(_Drawing):
    """`to_dict` and replays read the arguments back from attributes of the same names."""

    def __init__(self, p: float, channel_order: _ChannelOrder) -> None:
        super().__init__(p=p)
        self.channel_order = channel_order

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "channel_order" and value not in ("rgb", "bgr"):
            raise ValueError(f"channel_order must be 'rgb' or 'bgr', got {value!r}")
        super().__setattr__(name, checked_probability(value) if name == "p" else value)

    def get_transform_init_args(self) -> dict[str, Any]:
        return {name: _plain(x) for name, x in super().get_transform_init_args().items()}

    def apply(self, img: np.ndarray, **params: Any) -> np.ndarray:
        return self.apply_to_images(img[None], **params)[0]

    def apply_to_images(self, images: np.ndarray, **params: Any) -> np.ndarray:
        if images.ndim != 3 and (images.ndim != 4 or images.shape[-1] not in (1, 3)):
            raise ValueError(
                f"expected an image shaped (H, W, 3), (H, W, 1) or (H, W), got {images.shape[1:]}; "
                "put the channels last, and leave out alpha"
            )
        planes = np.moveaxis(images, -1, 1) if images.ndim == 4 else images[:, None]
        rgb = slice(None, None, -1 if self.channel_order == "bgr" else 1)
        clips = torch.from_numpy(planes[None, :, rgb].copy())
        check_image(clips)
        with torch.no_grad():
            result = self._transformed(clips, params)[0].numpy()[:, rgb]
        return np.stack(list(result.swapaxes(0, 1)), -1).reshape(images.shape)

    def _drawn(self, generator: np.random.Generator) -> dict[str, Any]:
        return {}

    def _transformed(self, clips: Tensor, params: dict[str, Any]) -> Tensor:
        raise NotImplementedError


class _RandomTransform(_ArrayTransform):
    def __init__(
        self, sampler: samplers.Sampler, settings: object, p: float, channel_order: _ChannelOrder
    ) -> None:
        self._sampler = sampler
        super().__init__(p, channel_order)
        for name, value in vars(settings).items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in getattr(vars(self).get("_sampler"), "checks", ()):
            self._sampler.set(name, _restored(value))
            # What is done to a list in place would reach `to_dict`, and not the sampler.
            value = tuple(value) if isinstance(value, list | nn.ModuleList) else value
        super().__setattr__(name, value)

    def _drawn(self, generator: np.random.Generator) -> dict[str, Any]:
        # One number stands for the settings and the noise, so a replay is small and fits any size.
        return {"seed": int(generator.integers(2**32))}

    def _transformed(self, clips: Tensor, params: dict[str, Any]) -> Tensor:
        generator = torch.Generator().manual_seed(params["seed"])
        chosen = torch.ones(1, dtype=torch.bool, device="cpu")
        return self._sampler(clips, self._sampler.draw(1, generator), chosen, generator)


@described_by(LowLight)
class RandomLowLight(_RandomTransform):
    """{shared}
        channel_order: `"rgb"`, or `"bgr"` for images from OpenCV and in Ultralytics.

    >>> darken = ll.albumentations.RandomLowLight(p=1)
    >>> bool(darken(image=np.full((32, 32, 3), 255, np.uint8))["image"].mean() < 128)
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
        channel_order: _ChannelOrder = "rgb",
        validate_args: bool = True,
    ) -> None:
        settings = LowLight(stops, unevenness, cast, electrons, read_noise, bits, validate_args)
        super().__init__(samplers.LowLightSampler(settings), settings, p, channel_order)


@described_by(Night)
class RandomNight(_RandomTransform):
    """{shared}
        channel_order: `"rgb"`, or `"bgr"` for images from OpenCV and in Ultralytics.

    >>> night = ll.albumentations.RandomNight(stops=4, p=1)
    >>> bool(night(image=np.full((32, 32, 3), 128, np.uint8))["image"].mean() < 80)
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
        channel_order: _ChannelOrder = "rgb",
        validate_args: bool = True,
    ) -> None:
        settings = Night(
            stops, unevenness, cast, warmth, lamps, blur, electrons, denoising, saturation,
            contrast, crush, quality, validate_args,
        )  # fmt: skip
        super().__init__(samplers.NightSampler(settings), settings, p, channel_order)


@described_by(Enhancement)
class RandomEnhance(_RandomTransform):
    """{shared}
        channel_order: `"rgb"`, or `"bgr"` for images from OpenCV and in Ultralytics.

    >>> enhance = ll.albumentations.RandomEnhance(["oagc", ll.BIMEF(mu=0.8)], p=1)
    >>> enhance(image=np.full((32, 48, 3), 30, np.uint8))["image"].shape
    (32, 48, 3)
    """

    def __init__(
        self,
        methods: Sequence[_Method] | None = None,
        *,
        strength: Range = Enhancement.strength,
        p: float = Enhancement.p,
        channel_order: _ChannelOrder = "rgb",
        validate_args: bool = True,
    ) -> None:
        settings = Enhancement(_restored(methods), strength, validate_args)
        super().__init__(samplers.EnhanceSampler(settings), settings, p, channel_order)


class Enhance(_ArrayTransform):
    """Apply one single-image method.

    Args:
        module: A method on the CPU, such as `ll.BIMEF()`, or its name in `ll.functional`. Any other
            module from `(B, C, H, W)` images to the same will do; it gets the array's dtype.
        p: The probability that an image is enhanced.
        channel_order: `"rgb"`, or `"bgr"` for images from OpenCV and in Ultralytics.

    >>> enhance = ll.albumentations.Enhance(ll.BIMEF())
    >>> bool(enhance(image=np.full((32, 32), 30, np.uint8))["image"].mean() > 30)
    True
    """

    def __init__(
        self, module: _Method, *, p: float = 1.0, channel_order: _ChannelOrder = "rgb"
    ) -> None:
        super().__init__(p, channel_order)
        self.module: Any = module

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "module":
            value = method_module(_restored(value), validate_args=True)
        super().__setattr__(name, value)

    def _transformed(self, clips: Tensor, params: dict[str, Any]) -> Tensor:
        return enhance_clips(self.module, clips)


def _plain(value: Any) -> Any:
    """An argument as JSON can hold it. A module stays one if numbers cannot describe it."""
    if isinstance(value, list | tuple | nn.ModuleList):
        return [_plain(item) for item in value]
    for name in SINGLE_IMAGE_METHODS if isinstance(value, nn.Module) else ():
        if type(value) is METHODS[name].load():
            settings = {
                key: getattr(value, key) for key in inspect.signature(type(value)).parameters
            }
            if all(isinstance(x, int | float | None) for x in settings.values()):
                return {"method": name, **settings}
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    """The inverse of `_plain`."""
    if isinstance(value, list | tuple):
        return [_restored(item) for item in value]
    if not isinstance(value, dict):
        return value
    settings = dict(value)
    return METHODS[settings.pop("method")].load()(**settings)
