"""One call's frames and settings: their checks on the way in, and the method on the way out."""

import math
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._contract.images import from_float, to_floats
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import STRENGTH, Flag, Kind, Real
from lowlight_torch.ops.motion import Frame
from lowlight_torch.video._averaging import noise_left
from lowlight_torch.video._steadying import Thumbnail, from_log, to_log
from lowlight_torch.video._step import Observed, Stepped

SETTINGS: dict[str, Kind] = {
    "temporal_denoise": Real(0, 4),
    "inertia": Real(0, 1000),
    "follow_camera": Flag(),
}


class Call:
    """`frames` are `(..., C, H, W)`, whether or not one of their dimensions is time."""

    def __init__(self, enhancer: Any, frames: Tensor, overrides: dict[str, Any]) -> None:
        self._method, self._dtype, self._overrides = enhancer.method, frames.dtype, overrides
        self.own = {name: overrides.pop(name, getattr(enhancer, name)) for name in SETTINGS}
        for name, value in self.own.items():
            SETTINGS[name].check(name, value)
        validate = self._given("validate_args", True)
        Flag().check("validate_args", validate)
        overrides.pop("validate_args", None)
        if isinstance(self._method, Method):
            overrides["validate_args"] = False
        (self.frames,) = to_floats([frames], validate)
        self._strength = self._per_frame("strength", self._given("strength", 1.0), STRENGTH)
        self._is_averaged = isinstance(amount := self.own["temporal_denoise"], Tensor) or amount > 0
        # For each estimate that is to be smoothed, its shape for one frame.
        self.estimated: dict[str, tuple[int, ...]] = {}

    def observe(self) -> Observed:
        frame, leading = Frame.of(self.frames), self.frames.shape[:-3]
        estimate = getattr(self._method, "estimate", None)
        found = estimate(self.frames, **self._overrides) if estimate is not None else {}
        found = {name: x for name, x in found.items() if self._given(name) is None}
        self.estimated = {name: tuple(x.shape[len(leading) :]) for name, x in found.items()}
        sizes = map(math.prod, self.estimated.values())
        values = [x.reshape(*leading, n, 1, 1) for x, n in zip(found.values(), sizes, strict=True)]
        # Some runtimes refuse an empty tensor, so a zero stands in where nothing is estimated.
        estimates = to_log(torch.cat(values or [torch.zeros_like(frame.grain)], -3))
        inertia, amount = (
            self._per_frame(name, self.own[name], SETTINGS[name])
            for name in ("inertia", "temporal_denoise")
        )
        amount = amount * self._strength.amax((-3, -2, -1), keepdim=True).clamp(max=1)
        thumbnail = Thumbnail.of(frame.cells)
        return Observed(frame, thumbnail, estimates, inertia, amount if self._is_averaged else None)

    def result(self, steps: Stepped) -> Tensor:
        """The method's, on the averaged frames, under the smoothed estimates."""
        leading, settings, picture = self.frames.shape[:-3], {**self._overrides}, steps.picture
        for name, value in by_name(from_log(steps.estimates), self.estimated).items():
            value = noise_left(value, steps.noise, steps.variance) if name == "noise" else value
            settings[name] = value.reshape((*leading, *self.estimated[name]))
        # What the method is to leave alone is not averaged either.
        if self._strength.shape[-3:] != (1, 1, 1):
            picture = self.frames.lerp(picture, self._strength.clamp(max=1))
        if (mask := settings.get("mask")) is not None:
            picture = torch.where(mask.to(picture.device), picture, self.frames)
        result = self._method(picture, **settings)
        if not self._dtype.is_floating_point:  # A module of the user's own may overshoot, and wrap.
            result = result.clamp(0, 1)
        return from_float(result, self._dtype)

    def _given(self, name: str, default: Any = None) -> Any:
        return self._overrides.get(name, getattr(self._method, name, default))

    def _per_frame(self, name: str, value: float | Tensor, kind: Kind) -> Tensor:
        kind.check(name, value)
        value, leading = kind.prepare(name, value, self.frames), self.frames.shape[:-3]
        if isinstance(value, Tensor):
            return value.reshape(*leading, *value.shape[1:])
        return self.frames.new_full((*leading, 1, 1, 1), value)


def by_name(estimates: Tensor, shapes: dict[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """The part of `(..., K, 1, 1)` that belongs to each estimate."""
    parts = estimates.split([math.prod(x) for x in shapes.values()], -3) if shapes else ()
    return dict(zip(shapes, parts, strict=True))
