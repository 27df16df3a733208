"""From names on the command line to a method's module on a device."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from lowlight_torch._catalog import METHODS
from lowlight_torch.cli.batch.workers import torchrun
from lowlight_torch.cli.errors import UsageError, describe
from lowlight_torch.cli.settings import chosen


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
        index = torchrun("LOCAL_RANK") % count if device.index is None else device.index
        if index < count:
            if count > 1:
                torch.accelerator.set_device_index(index)
            return torch.device(device.type, index)
    valid = ["cpu", *(f"{accelerator}:{index}" for index in range(count))]
    raise UsageError(f"there is no device {name!r}; choose from {', '.join(valid)}")


def build_method(name: str, settings: Iterable[tuple[str, str]], device: torch.device) -> nn.Module:
    """The module, without its check of values: the reader has made sure of those."""
    method: Callable[..., nn.Module] = METHODS[name].load()
    try:
        return method(**chosen(name, settings), validate_args=False).to(device)
    except (ValueError, TypeError) as error:
        raise UsageError(describe(error, name)) from None


def on_exposures(name: str, method: nn.Module) -> Callable[..., Tensor]:
    """The method as a function of one argument per exposure."""
    if METHODS[name].takes == "bracket":
        return lambda *exposures: method(list(exposures))
    return method
