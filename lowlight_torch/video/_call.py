"""One call's frames and settings: their checks on the way in, and the method on the way out."""

import math
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._contract.images import from_float, to_floats
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import STRENGTH, Flag, Kind, Real
from lowlight_torch._runtime.modes import has_values
from lowlight_torch.methods.auto_enhance import AutoEnhance
from lowlight_torch.ops.motion import Frame
from lowlight_torch.video._averaging import NoiseRange
from lowlight_torch.video._steadying import Thumbnail, from_log, to_log
from lowlight_torch.video._step import Observed, are_finite

SETTINGS: dict[str, Kind] = {
    "temporal_denoise": Real(0, 4),
    "inertia": Real(0, 1000),
    "follow_camera": Flag(),
}
# These fall as frames are averaged, and do not set the exposure, so they may move faster.
_HASTE = {"noise": 3, "floor": 2}
# For each estimate that is to be smoothed, its shape for one frame.
Shapes = dict[str, tuple[int, ...]]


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
        # The values of settings that are tensors are never checked.
        given = (*self.own.values(), self._given("strength"))
        is_checked = has_values(frames) and (validate or not frames.is_floating_point())
        self._is_finite = is_checked and not any(isinstance(x, Tensor) for x in given)
        self._is_averaged = isinstance(amount := self.own["temporal_denoise"], Tensor) or amount > 0
        self.estimated: Shapes = {}

    def observe(self) -> Observed:
        frame = Frame.of(self.frames)
        inertia, amount = (
            self._per_frame(name, self.own[name], SETTINGS[name])
            for name in ("inertia", "temporal_denoise")
        )
        amount = amount * self._strength.amax((-3, -2, -1), keepdim=True).clamp(max=1)
        is_sound = None if self._is_finite else are_finite(frame.cells, inertia, amount)
        thumbnail = Thumbnail.of(frame.cells)
        return Observed(frame, thumbnail, inertia, amount if self._is_averaged else None, is_sound)

    def picture(self, mean: Tensor) -> Tensor:
        """What the method is to leave alone is not averaged either."""
        if self._strength.shape[-3:] != (1, 1, 1):
            mean = self.frames.lerp(mean, self._strength.clamp(max=1))
        if (mask := self._overrides.get("mask")) is not None:
            mean = torch.where(mask.to(mean.device), mean, self.frames)
        return mean

    def estimate(self, picture: Tensor) -> Tensor:
        """The `to_log` of all that the method would estimate, as `(..., K, 1, 1)`."""
        leading, settings = self.frames.shape[:-3], self._overrides
        balance = self._given("white_balance")
        if (
            isinstance(self._method, AutoEnhance)
            and not isinstance(balance, Tensor)
            and not balance
        ):
            settings = {"cast_red": 1.0, "cast_blue": 1.0} | settings  # Unused, and slow to find.
        estimate = getattr(self._method, "estimate", None)
        found = estimate(picture, **settings) if estimate is not None else {}
        found = {name: x for name, x in found.items() if self._given(name) is None}
        self.estimated = {name: tuple(x.shape[len(leading) :]) for name, x in found.items()}
        sizes = map(math.prod, self.estimated.values())
        values = [x.reshape(*leading, n, 1, 1) for x, n in zip(found.values(), sizes, strict=True)]
        # Some runtimes refuse an empty tensor, so a zero stands in where nothing is estimated.
        return to_log(torch.cat(values or [picture.new_zeros(*leading, 1, 1, 1)], -3))

    def haste(self) -> Tensor:
        """How many times faster than usual each value of `estimate` is to be followed."""
        full, shapes = self.frames.new_full, self.estimated.items()
        parts = [full((math.prod(shape), 1, 1), _HASTE.get(name, 1)) for name, shape in shapes]
        return torch.cat(parts or [full((1, 1, 1), 1)])

    def result(self, picture: Tensor, estimates: Tensor, noise: NoiseRange) -> Tensor:
        """The method's, under the smoothed estimates."""
        leading, settings = self.frames.shape[:-3], {**self._overrides}
        for name, value in by_name(from_log(estimates), self.estimated).items():
            value = value.minimum(noise.most).maximum(noise.least) if name == "noise" else value
            settings[name] = value.reshape((*leading, *self.estimated[name]))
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


def by_name(estimates: Tensor, shapes: Shapes) -> dict[str, Tensor]:
    """The part of `(..., K, 1, 1)` that belongs to each estimate."""
    parts = estimates.split([math.prod(x) for x in shapes.values()], -3) if shapes else ()
    return dict(zip(shapes, parts, strict=True))
