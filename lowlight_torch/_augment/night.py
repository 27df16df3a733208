"""A photo taken at night: a dim scene, through a lens, a sensor and a camera's processing."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._augment import camera, jpeg
from lowlight_torch._contract.boundary import Contract
from lowlight_torch._contract.settings import Real
from lowlight_torch._runtime import clamp_keeping_gradient, mirrored
from lowlight_torch.ops.curves import ramp

CONTRACT = Contract(
    **{
        name: camera.CONTRACT.kinds[name]
        for name in ("stops", "red_cast", "blue_cast", "electrons")
    },
    lamps=Real(0, 1),
    blur=Real(0, 8),
    denoising=Real(-4, 1),
    saturation=Real(0, 4),
    contrast=Real(0.25, 4),
    crush=Real(0, 0.5),
)
_READ_NOISE = 2.0  # electrons
_LAMP_LEVELS = (0.6, 1.0)
_PIVOT = 0.25  # the tone that the contrast curve keeps


def photograph(
    clips: Tensor,
    *,
    widest_blur: float,
    shading: Tensor,
    steps: Tensor | None,
    noise_sample: Tensor | None,
    **settings: Any,
) -> Tensor:
    """Clips, `(N, T, C, H, W)`, as at night. The settings are those of `CONTRACT`, each `(N, 1)`.

    Each clip also has a map of `shading` as for `darken`, and JPEG's `steps`, or None.
    """

    def per_frame(x: Tensor) -> Tensor:
        return x.expand(*clips.shape[:2], *x.shape[2:]).flatten(0, 1)

    maths = partial(
        _photograph,
        channels=clips.shape[-3],
        radius=math.ceil(2.5 * widest_blur),
        shading=per_frame(shading.unsqueeze(2)),
        steps=None if steps is None else per_frame(steps),
        noise_sample=None if noise_sample is None else noise_sample.expand_as(clips).flatten(0, 1),
    )
    night = CONTRACT.run(maths, [clips], **settings)
    return night if steps is None else camera.quantize(night, 8)


def _photograph(
    image: Tensor,
    *,
    channels: int,
    radius: int,
    shading: Tensor,
    steps: Tensor | None,
    noise_sample: Tensor | None,
    stops: Tensor,
    red_cast: Tensor,
    blue_cast: Tensor,
    electrons: Tensor | None,
    lamps: Tensor,
    blur: Tensor,
    denoising: Tensor,
    saturation: Tensor,
    contrast: Tensor,
    crush: Tensor,
) -> Tensor:
    image = image[:, :channels]
    light = camera.exposed(image, stops, shading, red_cast, blue_cast)
    light = light * (stops * lamps * ramp(ops.luma(image), *_LAMP_LEVELS)).exp2()
    light = _blurred(light, blur, radius)
    if electrons is not None:
        light = camera.with_noise(light, electrons, _READ_NOISE, noise_sample)
    image = ops.linear_to_srgb(light)

    image = image.lerp(ops.binomial_blur(image), denoising)
    image = ops.luma(image).lerp(image, saturation)
    image = _steepened(_crushed(clamp_keeping_gradient(image), crush), contrast)
    return image if steps is None else jpeg.compressed(image, steps.to(image))


def _blurred(light: Tensor, sigma: Tensor, radius: int) -> Tensor:
    """Each image under a Gaussian of its own width."""
    if radius == 0:
        return light
    offsets = torch.arange(-radius, radius + 1, dtype=light.dtype, device=light.device)
    taps = (-0.5 * (offsets / sigma.clamp_min(0.05)).square()).softmax(-1).split(1, -1)
    light = mirrored(light, radius)
    for dim in (-2, -1):
        size = light.shape[dim] - 2 * radius
        total = light.narrow(dim, 0, size) * taps[0]
        for start, tap in enumerate(taps[1:], 1):
            total = torch.addcmul(total, light.narrow(dim, start, size), tap)
        light = total
    return light


def _crushed(image: Tensor, level: Tensor) -> Tensor:
    """`level` taken off, with a toe in place of a corner, so that no dark picture is wiped out."""

    def lowered(x: Tensor) -> Tensor:
        return x * (1 - level * (x.square() + level.square() + 1e-12).rsqrt())

    return lowered(image) / lowered(torch.ones_like(level))


def _steepened(image: Tensor, slope: Tensor) -> Tensor:
    """An S-curve through black, the pivot and white, with that slope at the pivot."""
    dark = _PIVOT * ops.power(image / _PIVOT, slope)
    return dark / (dark + (1 - _PIVOT) * ops.power((1 - image) / (1 - _PIVOT), slope))
