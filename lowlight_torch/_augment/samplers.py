"""The random augmentations, free of any framework: what each draws, and how a draw is applied.

They work on clips, `(N, T, C, H, W)`, with one draw a clip; a still image is a clip of one frame.
Draws are made on the CPU, so that sorting clips by them never waits for a GPU.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Generator, Tensor, nn

from lowlight_torch._augment import jpeg, night
from lowlight_torch._augment.arguments import Range, checked_number, checked_range, method_module
from lowlight_torch._augment.camera import CONTRACT, check_bits, darken
from lowlight_torch._augment.clips import SKIPPED, by_group, draws_for, enhance_clips
from lowlight_torch._augment.randomness import log_uniform, on_device, uniform
from lowlight_torch._contract.settings import STRENGTH, Flag, Real

Draws = dict[str, Tensor]

# Not the catalogue's list: one more method, or another order, would change every seeded run.
DEFAULT_METHODS = (
    "auto_enhance",
    "bimef",
    "illumination_fusion",
    "virtual_exposure",
    "brightening",
    "oagc",
)
_NIGHT_RANGES = ("stops", "lamps", "blur", "denoising", "saturation", "contrast", "crush")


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

    def draw(self, count: int, generator: Generator | None = None) -> Draws:
        draws = {
            "stops": uniform(*self.stops, [count], generator),
            "red_cast": uniform(-self.cast, self.cast, [count], generator),
            "blue_cast": uniform(-self.cast, self.cast, [count], generator),
            "read_noise": uniform(*self.read_noise, [count], generator),
        }
        if self.unevenness:
            draws["shading"] = _shading(self.unevenness, count, generator)
        if self.electrons is not None:
            draws["electrons"] = log_uniform(*self.electrons, [count], generator)
        return draws

    def forward(
        self,
        clips: Tensor,
        draws: Draws,
        chosen: Tensor,
        generator: Generator | None = None,
        sample_noise: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        def darken_group(_: int, group: Tensor, rows: Tensor) -> Tensor:
            names = ("stops", "shading", "red_cast", "blue_cast", "electrons", "read_noise")
            settings = _settings(names, group, draws, rows, sample_noise)
            return darken(
                group,
                bits=self.bits,
                generator=generator,
                validate_args=self.validate_args,
                **settings,
            )

        return by_group(clips, torch.where(chosen.cpu(), 0, SKIPPED), darken_group)

    def extra_repr(self) -> str:
        names = ("stops", "unevenness", "cast", "electrons", "read_noise", "bits")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)


class NightSampler(nn.Module):
    """Draws a night's light and a camera's processing, and applies them."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        """`arguments` holds those of `RandomNight`, by name."""
        super().__init__()
        kinds = night.CONTRACT.kinds
        electrons, quality = arguments["electrons"], arguments["quality"]
        self.ranges = {
            name: checked_range(name, arguments[name], kinds[name]) for name in _NIGHT_RANGES
        }
        self.unevenness = checked_number("unevenness", arguments["unevenness"], kinds["unevenness"])
        self.cast = checked_number("cast", arguments["cast"], kinds["cast"])
        self.warmth = checked_range("warmth", arguments["warmth"], kinds["warmth"])
        self.electrons = (
            None if electrons is None else checked_range("electrons", electrons, kinds["electrons"])
        )
        self.quality = (
            None if quality is None else checked_range("quality", quality, kinds["quality"])
        )
        self.validate_args = arguments["validate_args"]
        Flag().check("validate_args", self.validate_args)

    def draw(self, count: int, generator: Generator | None = None) -> Draws:
        draws = {name: uniform(*ends, [count], generator) for name, ends in self.ranges.items()}
        warmth = uniform(*self.warmth, [count], generator)
        draws["red_cast"] = uniform(-self.cast, self.cast, [count], generator) + warmth
        draws["blue_cast"] = uniform(-self.cast, self.cast, [count], generator) - warmth
        draws["shading"] = _shading(self.unevenness, count, generator)
        if self.electrons is not None:
            draws["electrons"] = log_uniform(*self.electrons, [count], generator)
        if self.quality is not None:
            draws["quality"] = uniform(*self.quality, [count], generator)
        return draws

    def forward(
        self,
        clips: Tensor,
        draws: Draws,
        chosen: Tensor,
        generator: Generator | None = None,
        sample_noise: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        if "steps" in draws:  # Release 0.2.0 recorded JPEG's tables in kornia's parameters.
            draws = draws | {"quality": jpeg.quality_for(draws["steps"])}

        def photograph_group(_: int, group: Tensor, rows: Tensor) -> Tensor:
            names = (*self.ranges, "red_cast", "blue_cast", "shading", "electrons", "quality")
            return night.night(
                group,
                max_blur=self.ranges["blur"][1],
                generator=generator,
                validate_args=self.validate_args,
                **_settings(names, group, draws, rows, sample_noise),
            )

        return by_group(clips, torch.where(chosen.cpu(), 0, SKIPPED), photograph_group)

    def extra_repr(self) -> str:
        names = ("unevenness", "cast", "warmth", "electrons", "quality")
        settings = self.ranges | {name: getattr(self, name) for name in names}
        return ", ".join(f"{name}={value}" for name, value in settings.items())


class EnhanceSampler(nn.Module):
    """Draws a method and a strength, and applies them."""

    def __init__(
        self, methods: Sequence[str | nn.Module] | None, strength: Range, validate_args: bool
    ) -> None:
        super().__init__()
        Flag().check("validate_args", validate_args)
        if methods is None:
            methods = DEFAULT_METHODS
        if not isinstance(methods, list | tuple | nn.ModuleList):
            raise TypeError(f"methods must be a list of names or modules, got {methods!r}")
        if len(methods) == 0:
            raise ValueError("methods must hold at least one name or module, got none")
        self.methods = nn.ModuleList(method_module(method, validate_args) for method in methods)
        self.strength = checked_range("strength", strength, STRENGTH)

    def draw(self, count: int, generator: Generator | None = None) -> Draws:
        generator = on_device(generator, "cpu")
        return {
            "method": torch.randint(len(self.methods), [count], generator=generator, device="cpu"),
            "strength": uniform(*self.strength, [count], generator),
        }

    def forward(
        self, clips: Tensor, draws: Draws, chosen: Tensor, generator: Generator | None = None
    ) -> Tensor:
        def enhance_group(method: int, group: Tensor, rows: Tensor) -> Tensor:
            strength = draws_for(group, draws["strength"], rows)
            return enhance_clips(self.methods[method], group, strength=strength)

        methods = torch.where(chosen.cpu(), draws["method"].cpu(), SKIPPED)
        return by_group(clips, methods, enhance_group)

    def extra_repr(self) -> str:
        return f"methods={[type(m).__name__ for m in self.methods]}, strength={self.strength}"


Sampler = LowLightSampler | NightSampler | EnhanceSampler


def _settings(
    names: Sequence[str],
    clips: Tensor,
    draws: Draws,
    rows: Tensor,
    sample_noise: Callable[[Tensor], Tensor] | None,
) -> dict[str, Any]:
    """These rows of the draws, with a dimension for time. What was not drawn is None."""
    settings: dict[str, Any] = dict.fromkeys((*names, "noise_sample"))
    for name in names:
        if name in draws:
            settings[name] = draws_for(clips, draws[name], rows).unsqueeze(1)
    if sample_noise is not None and "electrons" in draws:
        settings["noise_sample"] = sample_noise(clips)
    return settings


def _shading(unevenness: float, count: int, generator: Generator | None) -> Tensor:
    return uniform(-unevenness, unevenness, [count, *night.SHADING_GRID], generator)
