"""A layer among batches that are already normalised."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from lowlight_torch._contract.images import check_image
from lowlight_torch._runtime.stencils.convolution import constant
from lowlight_torch._runtime.tracing import fx_tracer, traced_at_one_size

PerChannel = float | Sequence[float] | Tensor


class Normalized(nn.Module):
    """A layer for normalised batches: undo the normalisation, call `layer`, and apply it again.

    It goes in front of a pretrained network, or inside a GAN, with no change to the data pipeline.
    Keywords in a call go to `layer`, and so do `estimate`, `learn` and `ranges`.

    Args:
        layer: Any of this package's layers, or a module from images in [0, 1] to the same.
        mean: What the pipeline subtracts from images in [0, 1]: a number, or one for each channel.
        std: What it then divides by, likewise. For images in [-1, 1], both are 0.5.

    >>> layer = ll.Normalized(ll.AutoEnhance(), mean=0.5, std=0.5)
    >>> dark = torch.rand(2, 3, 32, 32) / 8
    >>> torch.allclose(layer(2 * dark - 1), 2 * ll.AutoEnhance()(dark) - 1, atol=1e-3)
    True
    """

    def __init__(self, layer: nn.Module, mean: PerChannel, std: PerChannel) -> None:
        super().__init__()
        if not isinstance(layer, nn.Module):
            raise TypeError(f"layer must be a module such as ll.AutoEnhance(), got {layer!r}")
        self.layer: Any = layer
        self.mean, self.std = mean, std

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("mean", "std"):  # As numbers: `to_empty` loses buffers, and `half` rounds them.
            value = _per_channel(name, value)
        super().__setattr__(name, value)

    def forward(self, *inputs: Any, **overrides: Any) -> Any:
        if tracer := fx_tracer(inputs):
            return tracer.create_proxy(
                "call_module", tracer.path_of_module(self), inputs, overrides
            )
        with traced_at_one_size(inputs) as inputs:
            result = self.layer(*self._plain(inputs), **overrides)
            first = inputs[0] if isinstance(inputs[0], Tensor) else inputs[0][0]
            return _each(lambda image: self._normalized(image).to(first.dtype), result)

    def estimate(self, *inputs: Any, **overrides: Any) -> dict[str, Tensor]:
        """What `layer` estimates for these normalised images, if it estimates anything."""
        estimate = getattr(self.layer, "estimate", None)
        return {} if estimate is None else estimate(*self._plain(inputs), **overrides)

    def learn(self, *names: str) -> Self:
        """Turn these settings of `layer` into parameters, and return the whole."""
        self.layer.learn(*names)
        return self

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The `(low, high)` of each real setting of `layer`."""
        return self.layer.ranges

    def extra_repr(self) -> str:
        return f"mean={self.mean}, std={self.std}"

    def _plain(self, inputs: Sequence[Any]) -> list[Any]:
        if not inputs:
            raise TypeError("expected the images by position, as in layer(images, strength=0.5)")
        return [_each(self._denormalized, x) for x in inputs]

    def _denormalized(self, image: Tensor) -> Tensor:
        check_image(image)
        if not image.is_floating_point():
            raise TypeError(
                f"expected normalised floats, got {image.dtype}; "
                "give integer images to the layer itself"
            )
        image = image.to(torch.promote_types(image.dtype, torch.float32))
        mean, std = self._beside(image)
        return image * std + mean

    def _normalized(self, image: Tensor) -> Tensor:
        mean, std = self._beside(image)
        return (image - mean) / std

    def _beside(self, image: Tensor) -> list[Tensor]:
        given: list[Any] = [self.mean, self.std]
        if image.shape[-3] == 1 and any(len(values) > 1 for values in given):
            raise ValueError(
                f"mean and std are for 3 channels, got images shaped {tuple(image.shape)}; "
                "give one number each for grey images"
            )
        return [constant((values,), image).view(-1, 1, 1) for values in given]


def _each(function: Callable[[Tensor], Tensor], images: Any) -> Any:
    """A bracket may be a sequence of images."""
    return [function(x) for x in images] if isinstance(images, (list, tuple)) else function(images)


def _per_channel(name: str, given: Any) -> tuple[float, ...]:
    values = given.flatten().tolist() if hasattr(given, "flatten") else given
    values = values if isinstance(values, list | tuple) else [values]
    if isinstance(given, nn.Parameter) or not all(isinstance(x, numbers.Real) for x in values):
        raise TypeError(f"{name} must be a fixed number, or one for each channel, got {given!r}")
    if len(values) not in (1, 3):
        raise ValueError(f"{name} must hold 1 or 3 numbers, got {len(values)}")
    low = 0 if name == "std" else -math.inf
    if not all(low < x < math.inf for x in values):
        wanted = "positive and finite" if name == "std" else "finite"
        raise ValueError(f"{name} must be {wanted}, got {given!r}")
    if name == "mean" and max(values) > 1:
        raise ValueError(
            f"mean must be on the scale of images in [0, 1], got {given!r}; "
            "if the pipeline normalises 0..255, divide both mean and std by 255"
        )
    return tuple(map(float, values))
