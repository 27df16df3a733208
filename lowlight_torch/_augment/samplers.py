"""The random augmentations, free of any framework: what each draws, and how a draw is applied.

They work on clips, `(N, T, C, H, W)`, with one draw a clip; a still image is a clip of one frame.
Draws are made on the CPU, so that sorting clips by them never waits for a GPU.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor, nn

from lowlight_torch._augment import jpeg, night
from lowlight_torch._augment.arguments import (
    checked_flag,
    checked_methods,
    checked_number,
    checked_range,
    method_module,
)
from lowlight_torch._augment.camera import CONTRACT, checked_bits, darken
from lowlight_torch._augment.clips import SKIPPED, by_group, draws_for, enhance_clips
from lowlight_torch._augment.randomness import log_uniform, on_device, uniform, uniform_rows
from lowlight_torch._augment.settings import Enhancement, LowLight, Night
from lowlight_torch._contract.settings import STRENGTH, Real, working_type
from lowlight_torch._migrations import upgrade_sampler, upgraded_night

Draws = dict[str, Tensor]
Ends = tuple[float, float]
# From a setting's name and what was given, what is to be held.
Check = Callable[[str, Any], Any]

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


class Sampler(nn.Module):
    """Holds the settings that `checks` names, as attributes."""

    checks: ClassVar[dict[str, Check]]

    def __init__(self, settings: LowLight | Night | Enhancement) -> None:
        super().__init__()
        for name in self.checks:
            self.set(name, getattr(settings, name))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_sampler(self)

    def set(self, name: str, value: Any) -> None:
        setattr(self, name, self.checks[name](name, value))

    def draw(self, count: int, generator: Generator | None = None) -> Draws:
        raise NotImplementedError

    def extra_repr(self) -> str:
        names = (name for name in self.checks if name != "validate_args")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)


class LowLightSampler(Sampler):
    """Draws the settings of `darken`, and applies them."""

    checks: ClassVar = {
        "stops": partial(checked_range, kind=CONTRACT.kinds["stops"]),
        "unevenness": partial(checked_number, kind=Real(0, 8)),
        "cast": partial(checked_number, kind=Real(0, 4)),
        "electrons": partial(checked_range, kind=CONTRACT.kinds["electrons"]),
        "read_noise": partial(checked_range, kind=CONTRACT.kinds["read_noise"]),
        "bits": lambda _, bits: checked_bits(bits),
        "validate_args": checked_flag,
    }
    stops: Ends
    unevenness: float
    cast: float
    electrons: Ends | None
    read_noise: Ends
    bits: int | None
    validate_args: bool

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


class NightSampler(Sampler):
    """Draws a night's light and a camera's processing, and applies them."""

    checks: ClassVar = {
        name: partial(
            checked_number if name in ("unevenness", "cast") else checked_range,
            kind=night.CONTRACT.kinds[name],
        )
        for name in (*_NIGHT_RANGES, "unevenness", "cast", "warmth", "electrons", "quality")
    } | {"validate_args": checked_flag}
    blur: Ends
    unevenness: float
    cast: float
    warmth: Ends
    electrons: Ends | None
    quality: Ends | None
    validate_args: bool

    def draw(self, count: int, generator: Generator | None = None) -> Draws:
        ranges = {name: getattr(self, name) for name in (*_NIGHT_RANGES, "warmth")}
        ranges |= dict.fromkeys(("red_cast", "blue_cast"), (-self.cast, self.cast))
        shading = [(-self.unevenness, self.unevenness)] * math.prod(night.SHADING_GRID)
        last: dict[str, Any] = {}
        if self.electrons is not None:
            last["electrons"] = [math.log(x) for x in self.electrons]
        if self.quality is not None:
            last["quality"] = self.quality
        rows = uniform_rows([*ranges.values(), *shading, *last.values()], count, generator)
        first, shades, others = rows.split([len(ranges), len(shading), len(last)])
        draws = dict(zip([*ranges, *last], [*first, *others], strict=True))
        warmth, draws["shading"] = draws.pop("warmth"), shades.view(count, *night.SHADING_GRID)
        draws |= {"red_cast": draws["red_cast"] + warmth, "blue_cast": draws["blue_cast"] - warmth}
        return draws | ({"electrons": draws["electrons"].exp()} if self.electrons else {})

    def forward(
        self,
        clips: Tensor,
        draws: Draws,
        chosen: Tensor,
        generator: Generator | None = None,
        sample_noise: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        draws = upgraded_night(draws, jpeg.TABLES)

        def photograph_group(_: int, group: Tensor, rows: Tensor) -> Tensor:
            return night.drawn_night(
                group,
                _night_settings(group, draws, rows),
                max_blur=self.blur[1],
                noise_sample=sample_noise(group) if sample_noise and "electrons" in draws else None,
                generator=generator,
                validate_args=self.validate_args,
            )

        return by_group(clips, torch.where(chosen.cpu(), 0, SKIPPED), photograph_group)


class EnhanceSampler(Sampler):
    """Draws a method and a strength, and applies them."""

    checks: ClassVar = {
        "validate_args": checked_flag,
        "methods": lambda _, methods: checked_methods(
            DEFAULT_METHODS if methods is None else methods
        ),
        "strength": partial(checked_range, kind=STRENGTH),
    }
    methods: nn.ModuleList
    strength: Ends
    validate_args: bool
    _named: Sequence[nn.Module] = ()  # the methods that were given by name

    def set(self, name: str, value: Any) -> None:
        value = self.checks[name](name, value)
        if name == "methods":
            modules = [method_module(method, self.validate_args) for method in value]
            self._named = [x for x, given in zip(modules, value, strict=True) if x is not given]
            value = nn.ModuleList(modules)
        if name == "validate_args":
            for module in self._named:
                module.validate_args = value
        setattr(self, name, value)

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


def _night_settings(clips: Tensor, draws: Draws, rows: Tensor) -> dict[str, Any]:
    """These rows of the draws, in range and for each frame. They travel as one tensor."""
    every = (*_NIGHT_RANGES, "red_cast", "blue_cast", "electrons", "quality")
    names, shading = [name for name in every if name in draws], draws["shading"]
    kinds: list[Any] = [night.CONTRACT.kinds[name] for name in names]
    table = torch.stack([draws[name] for name in names], 1)
    lows, highs = torch.tensor([(x.low, x.high) for x in kinds], device="cpu").to(table).unbind(1)
    table = torch.cat([table.clamp(lows, highs), shading.flatten(1)], 1)
    table = draws_for(clips, table, rows).to(working_type(clips))
    table = table[:, None].expand(-1, clips.shape[1], -1).flatten(0, 1)[:, None]
    *columns, shades = table.split([1] * len(names) + [math.prod(shading.shape[1:])], -1)
    settings = dict.fromkeys(every) | {k: x[..., None] for k, x in zip(names, columns, strict=True)}
    return settings | {"shading": shades.unflatten(-1, shading.shape[1:])}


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
