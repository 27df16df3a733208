"""The base of the methods' modules."""

from typing import Any

from torch import Tensor, nn

from lowlight_torch._contract.boundary import Contract


class Method(nn.Module):
    """Holds a method's settings as attributes of the same names.

    An `nn.Parameter` is a parameter and any other tensor a buffer, so both follow `.to()` and
    enter the `state_dict` under the setting's name. Plain values stay out of it.

    Each subclass spells out its own `forward`: `torch.compile` caches by function, and would run
    out of entries on a shared one.
    """

    def __init__(self, contract: Contract, **settings: Any) -> None:
        super().__init__()
        contract.check(settings)
        self._names = tuple(settings)
        for name, value in settings.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    def _settings(self, overrides: dict[str, Any], *only: str) -> dict[str, Any]:
        """The held settings, or `only` some and `validate_args`, with `overrides` applied."""
        for name in overrides:
            if name not in self._names:
                raise TypeError(
                    f"{type(self).__name__} has no setting {name!r}; "
                    f"its settings are {', '.join(self._names)}"
                )
        names = (*only, "validate_args") if only else self._names
        return {
            name: overrides[name] if name in overrides else getattr(self, name) for name in names
        }

    def extra_repr(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, Tensor):
                return f"<{type(value).__name__} {tuple(value.shape)}>"
            return repr(value)

        names = (name for name in self._names if name not in self._modules)
        return ", ".join(f"{name}={shown(getattr(self, name))}" for name in names)
