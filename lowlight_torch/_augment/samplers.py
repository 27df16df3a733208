"""The random augmentations, free of any framework: what each draws, and how a draw is applied.

They work on clips, `(N, T, C, H, W)`, with one draw a clip; a still image is a clip of one frame.
Draws are made on the CPU, so that sorting clips by them never waits for a GPU.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lowlight_torch._augment.arguments import Range, checked_number, checked_range, method_module
from lowlight_torch._augment.camera import CONTRACT, check_bits, darken
from lowlight_torch._augment.clips import SKIPPED, by_group, draws_for, enhance_clips
from lowlight_torch._catalog import SINGLE_IMAGE_METHODS
from lowlight_torch._contract.settings import STRENGTH, Flag, Real

Draws = dict[str, Tensor]

_SHADING_GRID = (3, 3)


class LowLightSampler(nn.Module):
    """Draws the settings of `darken`, and applies them."""

    def __init__(
        self,
        stops: Range,
        unevenness: float,
        cast: float,
        electrons: Range | None,
        read_noise: Range,
        bits: int | None,
        validate_args: bool,
    ) -> None:
        super().__init__()
        kinds = CONTRACT.kinds
        check_bits(bits)
        Flag().check("validate_args", validate_args)
        self.stops = checked_range("stops", stops, kinds["stops"])
        self.unevenness = checked_number("unevenness", unevenness, Real(0, 8))
        self.cast = checked_number("cast", cast, Real(0, 4))
        self.electrons = (
            None if electrons is None else checked_range("electrons", electrons, kinds["electrons"])
        )
        self.read_noise = checked_range("read_noise", read_noise, kinds["read_noise"])
        self.bits = bits
        self.validate_args = validate_args

    def draw(self, count: int) -> Draws:
        draws = {
            "stops": _uniform(*self.stops, count),
            "red_cast": _uniform(-self.cast, self.cast, count),
            "blue_cast": _uniform(-self.cast, self.cast, count),
            "read_noise": _uniform(*self.read_noise, count),
        }
        if self.unevenness:
            draws["shading"] = _uniform(-self.unevenness, self.unevenness, count, *_SHADING_GRID)
        if self.electrons is not None:
            low, high = map(math.log, self.electrons)
            draws["electrons"] = _uniform(low, high, count).exp()
        return draws

    def forward(
        self,
        clips: Tensor,
        draws: Draws,
        chosen: Tensor,
        sample_noise: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        def darken_group(_: int, group: Tensor, rows: Tensor) -> Tensor:
            settings: dict[str, Any] = {"electrons": None}
            for name in ("stops", "shading", "red_cast", "blue_cast", "electrons", "read_noise"):
                if name in draws:
                    settings[name] = draws_for(group, draws[name], rows).unsqueeze(1)
            if sample_noise is not None and "electrons" in draws:
                settings["noise_sample"] = sample_noise(group)
            return darken(group, bits=self.bits, validate_args=self.validate_args, **settings)

        return by_group(clips, torch.where(chosen.cpu(), 0, SKIPPED), darken_group)

    def extra_repr(self) -> str:
        names = ("stops", "unevenness", "cast", "electrons", "read_noise", "bits")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)


class EnhanceSampler(nn.Module):
    """Draws a method and a strength, and applies them."""

    def __init__(
        self, methods: Sequence[str | nn.Module] | None, strength: Range, validate_args: bool
    ) -> None:
        super().__init__()
        Flag().check("validate_args", validate_args)
        if methods is None:
            methods = SINGLE_IMAGE_METHODS
        if not isinstance(methods, list | tuple | nn.ModuleList):
            raise TypeError(f"methods must be a list of names or modules, got {methods!r}")
        if len(methods) == 0:
            raise ValueError("methods must hold at least one name or module, got none")
        self.methods = nn.ModuleList(method_module(method, validate_args) for method in methods)
        self.strength = checked_range("strength", strength, STRENGTH)

    def draw(self, count: int) -> Draws:
        return {
            "method": torch.randint(len(self.methods), (count,), device="cpu"),
            "strength": _uniform(*self.strength, count),
        }

    def forward(self, clips: Tensor, draws: Draws, chosen: Tensor) -> Tensor:
        def enhance_group(method: int, group: Tensor, rows: Tensor) -> Tensor:
            strength = draws_for(group, draws["strength"], rows)
            return enhance_clips(self.methods[method], group, strength=strength)

        methods = torch.where(chosen.cpu(), draws["method"].cpu(), SKIPPED)
        return by_group(clips, methods, enhance_group)

    def extra_repr(self) -> str:
        return f"methods={[type(m).__name__ for m in self.methods]}, strength={self.strength}"


def _uniform(low: float, high: float, *shape: int) -> Tensor:
    return low + (high - low) * torch.rand(shape, dtype=torch.float32, device="cpu")
