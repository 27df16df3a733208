"""What the transforms that are modules share: settings as attributes, which may be assigned."""

from typing import Any

from torch import nn

from lowlight_torch._augment.arguments import checked_probability
from lowlight_torch._migrations import upgrade_transform


class SettingsAsAttributes(nn.Module):
    """Comes before a framework's base class, and hands the settings to and from `_sampler`."""

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_samplers(name):
            self._sampler.set(name, value)
        else:
            value = checked_probability(value) if name == "p" else value
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_transform(self)

    def __getattr__(self, name: str) -> Any:
        if self._is_samplers(name):
            return getattr(self._sampler, name)
        return super().__getattr__(name)

    def _is_samplers(self, name: str) -> bool:
        return name[0] != "_" and name in getattr(getattr(self, "_sampler", None), "checks", ())
