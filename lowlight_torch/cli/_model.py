"""From names on the command line to a method's module on a device."""

import inspect
import math
from collections.abc import Callable, Iterable

import torch
from torch import nn

from lowlight_torch._catalog import METHODS
from lowlight_torch.cli._errors import UsageError, describe
from lowlight_torch.cli._team import local_rank

Value = float | int | bool | None
_WORDS: dict[str, Value] = {"true": True, "false": False, "auto": None, "none": None}


def choose_device(name: str | None) -> torch.device:
    """The named device or the best one. Under torchrun, each process gets its own."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    count = torch.accelerator.device_count() if accelerator else 0
    try:
        device = torch.device(name or accelerator or "cpu")
    except RuntimeError:
        device = None
    if device and device.type == "cpu":
        return device
    if device and accelerator and device.type == accelerator.type:
        index = local_rank() % count if device.index is None else device.index
        if index < count:
            if count > 1:
                torch.accelerator.set_device_index(index)
            return torch.device(device.type, index)
    valid = ["cpu", *(f"{accelerator}:{index}" for index in range(count))]
    raise UsageError(f"there is no device {name!r}; choose from {', '.join(valid)}")


def build_method(name: str, settings: Iterable[tuple[str, str]], device: torch.device) -> nn.Module:
    """The module, without its check of values: the reader has made sure of those."""
    method: Callable[..., nn.Module] = METHODS[name].load()
    defaults = _settings_of(method)
    values = {}
    for setting, text in settings:
        if setting not in defaults:
            valid = ", ".join(f"{key}={_spell(value)}" for key, value in defaults.items())
            raise UsageError(f"{name} has no setting {setting!r}; it has {valid or 'none'}")
        values[setting] = _parse(setting, text, defaults[setting])
    try:
        return method(**values, validate_args=False).to(device)
    except (ValueError, TypeError) as error:
        raise UsageError(describe(error, name)) from None


def _settings_of(method: Callable[..., nn.Module]) -> dict[str, Value]:
    """The settings that can be typed, with their defaults."""
    return {
        name: parameter.default
        for name, parameter in inspect.signature(method).parameters.items()
        if isinstance(parameter.default, Value)
        and name != "validate_args"
        and "Callable" not in str(parameter.annotation)
    }


def _parse(name: str, text: str, default: Value) -> Value:
    value = _WORDS.get(text.lower(), math.nan)
    if isinstance(default, bool):
        if isinstance(value, bool):
            return value
        raise UsageError(f"expected true or false for {name}, got {text!r}")
    if value is None and default is None:
        return None
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise UsageError(
            f"expected a number{' or auto' * (default is None)} for {name}, got {text!r}"
        )
    return int(number) if number.is_integer() and not isinstance(default, float) else number


def _spell(value: Value) -> str:
    return "auto" if value is None else str(value).lower()
