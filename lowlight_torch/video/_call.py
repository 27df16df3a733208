"""One call's frames and settings: their checks on the way in, and the method on the way out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lowlight_torch._contract.images import from_float, to_floats
from lowlight_torch._contract.module import InVideo, Method
from lowlight_torch._contract.settings import STRENGTH, Flag, Kind, Real
from lowlight_torch._kernels.formula import as_one_kernel, formula
from lowlight_torch._runtime import clamp, constant
from lowlight_torch._runtime.modes import has_values
from lowlight_torch.video._steadying import from_log, to_log

SETTINGS: dict[str, Kind] = {
    "temporal_denoise": Real(0, 4),
    "inertia": Real(0, 1000),
    "follow_camera": Flag(),
    "cuda_graph": Flag(),
}
# For each of a method's estimates, its shape for one frame.
Shapes = dict[str, tuple[int, ...]]


class Estimates(NamedTuple):
    """Each has its place, even while it is given or idle, so that the state keeps its shape."""

    shapes: Shapes
    made: list[str]  # those that are neither
    values: Tensor  # their `to_log`, `(B, K, 1, 1)`
    are_made: Tensor  # 1 or 0, `(1, K, 1, 1)`
    speeds: Tensor  # how many times faster than usual each is to be followed, likewise


class Call:
    """`frames` come as `(..., C, H, W)`, whether or not one of their dimensions is time.

    All else in this package sees them as one batch of floats, and the method as they came.
    """

    def __init__(self, enhancer: Any, frames: Tensor, overrides: dict[str, Any]) -> None:
        self._method, self._given_frames = enhancer.method, frames
        self._overrides = {
            k: x for k, x in overrides.items() if k not in (*SETTINGS, "validate_args")
        }
        self.own = {name: overrides.get(name, getattr(enhancer, name)) for name in SETTINGS}
        for name, value in self.own.items():
            SETTINGS[name].check(name, value)
        validate = validates(enhancer, overrides)
        self._strength = self._given("strength", 1.0)
        STRENGTH.check("strength", self._strength)
        self._needs = InVideo()
        if isinstance(self._method, Method):
            self._needs = self._method._in_video(self._method._settings(self._overrides))
            self._overrides["validate_args"] = False
        self.frames = self._as_batch(to_floats([frames], validate)[0])
        self._strength = STRENGTH.prepare("strength", self._strength, frames)
        # The values of settings that are tensors are never checked.
        is_checked = has_values(frames) and (validate or not frames.is_floating_point())
        given = (*self.own.values(), self._strength)
        self.is_finite = is_checked and not any(isinstance(x, Tensor) for x in given)

    def inertia(self) -> Tensor:
        return self._per_frame(self._prepared("inertia"))

    def amounts(self) -> Tensor | None:
        """Of averaging, or None if there is to be none."""
        amount, strength = self._prepared("temporal_denoise"), self._strength
        if not isinstance(amount, Tensor) and amount == 0:
            return None
        if isinstance(strength, Tensor):
            return amount * strength.amax((-3, -2, -1), keepdim=True).clamp(max=1)
        return self._per_frame(amount * min(strength, 1))

    def picture(self, mean: Tensor) -> Tensor:
        """What the method is to see. What it is to leave alone is not averaged either."""
        if isinstance(self._strength, Tensor) and self._strength.shape[-3:] != (1, 1, 1):
            mean = self.frames.lerp(mean, self._strength.clamp(max=1))
        mean = mean.reshape(self._given_frames.shape)
        if (mask := self._overrides.get("mask")) is not None:
            mean = torch.where(mask.to(mean.device), mean, self.frames.reshape(mean.shape))
        return mean

    def estimate(self, picture: Tensor) -> Estimates:
        found, idle = self._estimated(picture), dict(self._needs.idle)
        made = [name for name in found if name not in idle and self._given(name) is None]
        shapes = {name: tuple(x.shape[picture.ndim - 3 :]) for name, x in found.items()}
        if isinstance(self._method, Method):  # It hands back a map that it was given.
            shapes = {name: shape if name in made else () for name, shape in shapes.items()}
        sizes, count = {name: math.prod(x) for name, x in shapes.items()}, self.frames.shape[0]
        # Some runtimes refuse an empty tensor, so a zero stands in where there is no estimate.
        sizes, zero = sizes or {"": 1}, constant(((0.0,),), self.frames)
        parts = [
            found[name].reshape(count, size) if name in made else zero.expand(count, size)
            for name, size in sizes.items()
        ]
        names, speeds = (
            [x for x, size in sizes.items() for _ in range(size)],
            dict(self._needs.speeds),
        )
        rows = tuple(float(x in made) for x in names), tuple(speeds.get(x, 1.0) for x in names)
        flags, paces = constant(rows, self.frames)[:, None, :, None, None].unbind()
        return Estimates(shapes, made, to_log(torch.cat(parts, 1)[..., None, None]), flags, paces)

    def settings(
        self, found: Estimates, values: Tensor, noise_map: Callable[..., Tensor] | None
    ) -> dict[str, Any]:
        """The method's, with these `values` in place of those that were found."""
        leading, settings = self._given_frames.shape[:-3], {**self._overrides}
        values_by_name = by_name(from_log(values), found.shapes)
        for name in found.made:
            value, shape = values_by_name[name], found.shapes[name]
            if name == self._needs.noise and noise_map is not None:
                own = from_log(by_name(found.values, found.shapes)[name])
                alone = self._estimated(self.frames.reshape(self._given_frames.shape))[name]
                value = noise_map(value, own, alone.reshape(own.shape))
                shape = tuple(value.shape[-3:])
            settings[name] = value.reshape((*leading, *shape))
        return settings

    def result(self, picture: Tensor, settings: dict[str, Any]) -> Tensor:
        """The method's, in the type and the memory layout of the frames."""
        result, like = self._method(picture, **settings), self._given_frames
        is_channels_last = like.shape[-3] == 3 and like.stride(-3) == 1
        if not like.is_floating_point():  # A module of the user's own may overshoot, and wrap.
            levels = (
                as_one_kernel((_in_range,), (result,), like) if result.shape == like.shape else None
            )
            result = from_float(_in_range(result), like.dtype) if levels is None else levels
        result = result.to(like.dtype)
        return result.movedim(-3, -1).contiguous().movedim(-1, -3) if is_channels_last else result

    def _estimated(self, picture: Tensor) -> dict[str, Tensor]:
        estimate, settings = getattr(self._method, "estimate", None), dict(self._needs.idle)
        return {} if estimate is None else estimate(picture, **(self._overrides | settings))

    def _given(self, name: str, default: Any = None) -> Any:
        return self._overrides.get(name, getattr(self._method, name, default))

    def _prepared(self, name: str) -> float | Tensor:
        return SETTINGS[name].prepare(name, self.own[name], self._given_frames)

    def _per_frame(self, value: float | Tensor) -> Tensor:
        shape = (self.frames.shape[0], 1, 1, 1)
        return value if isinstance(value, Tensor) else self.frames.new_full(shape, value)

    @staticmethod
    def _as_batch(x: Tensor) -> Tensor:
        return x.reshape(math.prod(x.shape[:-3]), *x.shape[-3:])


def validates(enhancer: Any, overrides: dict[str, Any]) -> bool:
    """Whether a call is to check the pixel values."""
    validate = overrides.get("validate_args", getattr(enhancer.method, "validate_args", True))
    Flag().check("validate_args", validate)
    return bool(validate)


@formula()
def _in_range(result: Tensor) -> Tensor:
    return clamp(result, 0, 1)


def by_name(estimates: Tensor, shapes: Shapes) -> dict[str, Tensor]:
    """The part of `(..., K, 1, 1)` that belongs to each estimate."""
    parts = estimates.split([math.prod(x) for x in shapes.values()], -3) if shapes else ()
    return dict(zip(shapes, parts, strict=True))
