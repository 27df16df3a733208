"""The random augmentations, free of any framework: what each draws, and how a draw is applied.

They work on clips, `(N, T, C, H, W)`, with one draw a clip; a still image is a clip of one frame.
Draws are made on the CPU, so that sorting clips by them never waits for a GPU.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lowlight_torch._augment.camera import CONTRACT, check_bits, darken
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch._contract.settings import STRENGTH, Flag, Kind, Real

Range = float | tuple[float, float]
Draws = dict[str, Tensor]

_SKIPPED = -1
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
        self.stops = _range("stops", stops, kinds["stops"])
        self.unevenness = _number("unevenness", unevenness, Real(0, 8))
        self.cast = _number("cast", cast, Real(0, 4))
        self.electrons = (
            None if electrons is None else _range("electrons", electrons, kinds["electrons"])
        )
        self.read_noise = _range("read_noise", read_noise, kinds["read_noise"])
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
                    settings[name] = _rows(draws[name], rows).unsqueeze(1)
            if sample_noise is not None and "electrons" in draws:
                settings["noise_sample"] = sample_noise(group)
            return darken(group, bits=self.bits, validate_args=self.validate_args, **settings)

        return _by_group(clips, torch.where(chosen, 0, _SKIPPED), darken_group)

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
        self.methods = nn.ModuleList(_module(method, validate_args) for method in methods)
        self.strength = _range("strength", strength, STRENGTH)

    def draw(self, count: int) -> Draws:
        return {
            "method": torch.randint(len(self.methods), (count,), device="cpu"),
            "strength": _uniform(*self.strength, count),
        }

    def forward(self, clips: Tensor, draws: Draws, chosen: Tensor) -> Tensor:
        def enhance_group(method: int, group: Tensor, rows: Tensor) -> Tensor:
            strength = _rows(draws["strength"], rows)
            return enhance_clips(self.methods[method], group, strength=strength)

        methods = torch.where(chosen, draws["method"].to(chosen.device), _SKIPPED)
        return _by_group(clips, methods, enhance_group)

    def extra_repr(self) -> str:
        return f"methods={[type(m).__name__ for m in self.methods]}, strength={self.strength}"


def enhance_clips(module: nn.Module, clips: Tensor, **per_clip: Tensor) -> Tensor:
    """Run `module` on every frame. A clip's frames all get the median of their estimates."""
    count, length = clips.shape[:2]
    frames = clips.flatten(0, 1)
    estimate = getattr(module, "estimate", None)
    if estimate is not None and length > 1:
        # Not `median`, which raises in deterministic mode on CUDA.
        for name, values in estimate(frames).items():
            per_clip[name] = values.reshape(count, length).sort(1).values[:, length // 2]
    settings = {name: values.repeat_interleave(length) for name, values in per_clip.items()}
    return module(frames, **settings).unflatten(0, (count, length))


def check_single_image_module(module: object) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"expected a module such as ll.BIMEF(), got {module!r}")
    for entry in METHODS.values():
        if entry.takes != "image" and isinstance(module, entry.load()):
            raise TypeError(
                f"expected a method for single images, got {entry.class_name}, which fuses several"
            )


def probability(p: float) -> float:
    return _number("p", p, Real(0, 1))


def _module(method: str | nn.Module, validate_args: bool) -> nn.Module:
    if not isinstance(method, str):
        check_single_image_module(method)
        return method
    if method not in SINGLE_IMAGE_METHODS:
        raise ValueError(f"expected one of {', '.join(SINGLE_IMAGE_METHODS)}, got {method!r}")
    build: Callable[..., nn.Module] = METHODS[method].load()
    return build(validate_args=validate_args)


def _by_group(
    clips: Tensor, groups: Tensor, apply: Callable[[int, Tensor, Tensor], Tensor]
) -> Tensor:
    """Call `apply(group, its clips, their rows)` once a group; skipped clips stay as they are."""
    if len(groups) != len(clips):
        raise ValueError(
            f"expected one draw for each of {len(clips)} images, got {len(groups)}; "
            "replay parameters on a batch of the size that they were drawn for"
        )
    groups, order = groups.cpu().sort(stable=True)
    labels, sizes = (x.tolist() for x in groups.unique_consecutive(return_counts=True))
    if clips.numel() == 0 or labels == [_SKIPPED]:
        return clips
    if len(labels) == 1:
        return apply(labels[0], clips, order)
    parts = []
    for label, rows in zip(labels, order.split(sizes), strict=True):
        part = _rows(clips, rows)
        parts.append(part if label == _SKIPPED else apply(label, part, rows))
    return _rows(torch.cat(parts), order.argsort())


def _rows(values: Tensor, rows: Tensor) -> Tensor:
    return values[rows.to(values.device)]


def _uniform(low: float, high: float, *shape: int) -> Tensor:
    return low + (high - low) * torch.rand(shape, dtype=torch.float32, device="cpu")


def _number(name: str, value: Any, kind: Kind) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    kind.check(name, value)
    return float(value)


def _range(name: str, value: Range, kind: Kind) -> tuple[float, float]:
    ends = value if isinstance(value, list | tuple) else (value, value)
    if len(ends) != 2:
        raise ValueError(f"{name} must be a number or a (low, high) pair, got {value!r}")
    low, high = (_number(name, end, kind) for end in ends)
    if low > high:
        raise ValueError(f"{name} must be a (low, high) pair with low <= high, got {value!r}")
    return low, high
