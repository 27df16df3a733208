"""The module: its contract with the caller, its state, and the order of its steps."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lowlight_torch import ops
from lowlight_torch._catalog import METHODS
from lowlight_torch._contract.boundary import per_image
from lowlight_torch._contract.images import check_image, from_float, to_floats
from lowlight_torch._contract.module import Method
from lowlight_torch._contract.settings import STRENGTH, Flag, Real
from lowlight_torch._runtime.modes import full_precision
from lowlight_torch.methods.auto_enhance import AutoEnhance
from lowlight_torch.video._averaging import Average, average
from lowlight_torch.video._cells import cell_means
from lowlight_torch.video._steadying import Steady, steady

_SETTINGS = {"temporal_denoise": Real(0, 4), "inertia": Real(0, 1000)}


class _State(NamedTuple):
    shape: tuple[int, ...]  # of a call's frames, less the time
    device: torch.device
    estimated: tuple[str, ...]
    steady: Steady | None
    average: Average | None


class VideoEnhancer(nn.Module):
    """A single-image method for video: steady in exposure, and cleaner than frame by frame.

    It takes `(..., T, C, H, W)`, where leading dimensions are independent streams. No result
    depends on a later frame, and each call goes on from the last, so a clip may come in chunks of
    any length. Keywords in a call override the settings below, or those of the method.

    Args:
        method: A single-image method's module; by default `AutoEnhance()`. What it would estimate
            is smoothed over time, and what it was given stays as given. Any other module that maps
            `(..., C, H, W)` to the same shape gets the denoising alone.
        temporal_denoise: How much to average over time where the picture is still, 0 (not at all)
            to 4.
        inertia: By how many frames the estimates trail a slow change of light, 0 (each frame has
            its own) to 1000.

    >>> enhancer, clip = ll.video.VideoEnhancer(), torch.rand(6, 3, 32, 32) / 8
    >>> whole = enhancer(clip)
    >>> enhancer.reset()
    >>> live = torch.cat([enhancer(frame[None]) for frame in clip])
    >>> torch.allclose(whole, live, atol=2e-3)
    True
    """

    def __init__(
        self,
        method: nn.Module | None = None,
        *,
        temporal_denoise: float | Tensor = 1.0,
        inertia: float | Tensor = 8.0,
    ) -> None:
        super().__init__()
        self.method = AutoEnhance() if method is None else _checked(method)
        for name, value in (("temporal_denoise", temporal_denoise), ("inertia", inertia)):
            _SETTINGS[name].check(name, value)
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)
        self._state: _State | None = None

    def reset(self) -> None:
        """Forget all frames so far. The next call may bring any size, batch and device."""
        self._state = None

    def forward(self, frames: Tensor, **overrides: Any) -> Tensor:
        state = self._state_for(frames)
        own = {name: overrides.pop(name, getattr(self, name)) for name in _SETTINGS}
        for name, value in own.items():
            _SETTINGS[name].check(name, value)
        validate = overrides.pop("validate_args", getattr(self.method, "validate_args", True))
        Flag().check("validate_args", validate)
        if isinstance(self.method, Method):
            overrides["validate_args"] = False

        (clip,) = to_floats([frames], validate)
        if clip.numel() > 0:
            with full_precision(clip.device):
                clip, overrides, state = self._prepare(clip, overrides, state, **own)
        result = from_float(self.method(clip, **overrides), frames.dtype)
        if clip.numel() > 0:
            self._state = state  # only now, so that a call that fails can be made again
        return result

    def _prepare(
        self,
        clip: Tensor,
        settings: dict[str, Any],
        state: _State,
        temporal_denoise: float | Tensor,
        inertia: float | Tensor,
    ) -> tuple[Tensor, dict[str, Any], _State]:
        """The frames and the settings for the method, and the state after them."""
        leading = clip.shape[:-3]
        flat = clip.reshape(math.prod(leading), *clip.shape[-3:])

        def by_time(x: Tensor) -> Tensor:
            return x.unflatten(0, (-1, leading[-1])).transpose(0, 1)

        def by_stream(x: Tensor, *shape: int) -> Tensor:
            return x.transpose(0, 1).reshape(*leading, *shape)

        def per_frame(name: str, value: float | Tensor, kind: Real) -> Tensor:
            kind.check(name, value)
            return by_time(per_image(kind.prepare(name, value, clip), flat))

        def given(name: str, default: float | None = None) -> Any:
            return settings.get(name, getattr(self.method, name, default))

        estimate = getattr(self.method, "estimate", None)
        found = estimate(clip, **settings) if estimate else {}
        found = {name: by_time(value.reshape(-1, 1, 1, 1)) for name, value in found.items()}
        names = tuple(name for name in found if given(name) is None)
        frames, estimates, steadied, averaged = by_time(flat), {}, None, None
        cells = cell_means(frames)
        if names:
            values, steadied = steady(
                cells,
                torch.cat([found[name] for name in names], -3),
                per_frame("inertia", inertia, _SETTINGS["inertia"]),
                _as(state.steady, clip.dtype) if names == state.estimated else None,
            )
            estimates = dict(zip(names, values.split(1, -3), strict=True))

        if isinstance(temporal_denoise, Tensor) or temporal_denoise > 0:
            amount = per_frame("temporal_denoise", temporal_denoise, _SETTINGS["temporal_denoise"])
            amount = amount * per_frame("strength", given("strength", 1.0), STRENGTH).clamp(max=1)
            noise = found["noise"] if "noise" in found else ops.estimate_noise(frames)
            frames, left, averaged = average(
                frames, cells, noise, amount, _as(state.average, clip.dtype)
            )
            clip = by_stream(frames, *clip.shape[-3:])
            if "noise" in estimates:
                estimates["noise"] = estimates["noise"] * left

        settings = settings | {name: by_stream(value) for name, value in estimates.items()}
        state = state._replace(estimated=names, steady=steadied, average=averaged)
        return clip, settings, state

    def _state_for(self, frames: Tensor) -> _State:
        check_image(frames)
        if frames.ndim < 4:
            raise ValueError(
                f"expected frames shaped (..., T, C, H, W), got {tuple(frames.shape)}; "
                "for a single frame use frame[None]"
            )
        shape, state = (*frames.shape[:-4], *frames.shape[-3:]), self._state
        if state is None:
            return _State(shape, frames.device, (), None, None)
        if (shape, frames.device) != (state.shape, state.device):
            expected = ", ".join(map(str, (*state.shape[:-3], "T", *state.shape[-3:])))
            raise ValueError(
                f"expected frames shaped ({expected}) on {state.device}, like the earlier ones, "
                f"got {tuple(frames.shape)} on {frames.device}; call reset() to start another video"
            )
        return state

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)}" for name in _SETTINGS)


def _checked(method: object) -> nn.Module:
    if not isinstance(method, nn.Module):
        raise TypeError(
            f"expected a method's module, got {method!r}; make one first, as in ll.BIMEF()"
        )
    fusions = {entry.class_name for entry in METHODS.values() if entry.takes != "image"}
    if isinstance(method, Method) and fusions & {kind.__name__ for kind in type(method).mro()}:
        raise TypeError(
            f"expected a single-image method, got {type(method).__name__}, which fuses several "
            "exposures; fuse first, and pass the frames that result"
        )
    return method


def _as(memory: Any, dtype: torch.dtype) -> Any:
    """State in this type. Autograd takes only copies of tensors made in inference mode."""
    if isinstance(memory, Tensor):
        return memory.to(dtype, copy=torch.is_grad_enabled())
    return memory and type(memory)(*(_as(part, dtype) for part in memory))
