"""How a module holds its settings: as numbers, buffers or parameters."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from lowlight_torch._contract.settings import Kind, Real
from lowlight_torch._migrations import upgrade_layer
from lowlight_torch._runtime.modes import has_values, is_exporting


class Layer(nn.Module):
    """Holds settings as attributes of the same names, whether given at first or assigned later.

    An `nn.Parameter` is a parameter and any other tensor a buffer, so both follow `.to()` and
    enter the `state_dict` under the setting's name. Plain values stay out of it.
    """

    _kinds: dict[str, Kind]
    _defaults: dict[str, Any]

    def __init__(self, arguments: dict[str, Any]) -> None:
        """`arguments` are the `locals()` of the subclass's `__init__`."""
        super().__init__()
        self._hold({name: arguments[name] for name in self._defaults})
        self._note_starts()

    def __setattr__(self, name: str, value: Any) -> None:
        # A parameter is PyTorch's business. So is one that FSDP or `parametrize` has taken out, to
        # put tensors of its own in that place.
        is_setting = name in type(self)._defaults and not _is_in_graph(value)
        if is_setting and (name in self.__dict__ or name in self._buffers):
            self._hold({name: value})
        else:
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_layer(self)

    def _note_starts(self) -> None:
        self._starts = _as_numbers(self._held())

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The `(low, high)` of each setting that can be learned, or predicted by a network."""
        kinds = {name: type(self)._kinds[name] for name in type(self)._defaults}
        reals = {k: x for k, x in kinds.items() if isinstance(x, Real) and x.takes_tensors}
        return {name: (float(kind.low), float(kind.high)) for name, kind in reals.items()}

    def learn(self, *names: str) -> Self:
        """Turn these settings into parameters, and return the layer. Make the optimiser afterwards.

        Each starts from its present value, or from a usual one if it is being estimated or would
        get no gradient where it is. A number gets the shape `(1,)`, since FSDP shards no scalars.
        """
        if not names or not all(name in list(self.ranges) for name in names):
            raise ValueError(
                f"expected the names of settings that {type(self).__name__} can learn "
                f"({', '.join(self.ranges) or 'it has none'}), got {names}"
            )
        held = self._held()
        starts = {name: held[name] for name in names if not isinstance(held[name], nn.Parameter)}
        starts = {name: self._usual(name) if x is None else x for name, x in starts.items()}
        tried = held | _as_parameters(starts, "cpu")  # where they have values
        starts |= {name: self._usual(name) for name in starts if self._why_stuck(name, tried)}
        device = next((x.device for x in (*self.parameters(), *self.buffers())), None)
        self._hold(_as_parameters(starts, device))
        self._starts |= _as_numbers(starts)
        for name in names:
            getattr(self, name).requires_grad_()
        return self

    def reset_parameters(self) -> None:
        """Give parameters and buffers the values that the module was built with.

        A tensor that was made on the meta device never had any. It gets the setting's default, or
        a usual value if the default is to estimate it.
        """
        for name, default in self._defaults.items():
            if isinstance(value := getattr(self, name), Tensor):
                start = self._starts.get(name, self._usual(name) if default is None else default)
                with torch.no_grad():
                    if isinstance(start, list):
                        value.copy_(torch.tensor(start, dtype=value.dtype, device=value.device))
                    else:
                        value.fill_(start)

    def _why_stuck(self, name: str, settings: dict[str, Any]) -> str | None:
        """If that parameter would get no gradient under these settings, why, and where to start."""
        return None

    def _hold(self, settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            type(self)._kinds[name].check(name, value)
        for name in [name for name, x in settings.items() if isinstance(x, nn.Parameter)]:
            if reason := self._why_stuck(name, self._held() | settings):
                raise ValueError(f"{name} would get no gradient: {reason}")
        for name, value in settings.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.__dict__.pop(name, None)
                self.register_buffer(name, value)
            else:
                self._buffers.pop(name, None)
                super().__setattr__(name, value)

    def _held(self) -> dict[str, Any]:
        return {name: getattr(self, name, None) for name in type(self)._defaults}

    def _usual(self, name: str) -> float:
        kind: Any = self._kinds[name]
        return float(kind.low) if kind.usual is None else float(kind.usual)

    def _is_at(self, name: str, number: float, settings: dict[str, Any]) -> bool:
        """Whether that setting is known to act as the number does, for every image."""
        if isinstance(value := settings[name], Tensor):
            return has_values(value) and bool((value.clamp(*self.ranges[name]) == number).all())
        return bool(value == number)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """A checkpoint's scalar fits the `(1,)` that `learn` makes."""
        for name, held in self._held().items():
            if _has_shape(held, (1,)) and _has_shape(state_dict.get(prefix + name), ()):
                state_dict[prefix + name] = state_dict[prefix + name][None]
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def keywords(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def _is_in_graph(value: object) -> bool:
    """A graph that is being traced cannot register a buffer."""
    return torch.compiler.is_dynamo_compiling() or (
        isinstance(value, Tensor) and is_exporting(value)
    )


def _has_shape(value: object, shape: tuple[int, ...]) -> bool:
    return isinstance(value, Tensor) and value.shape == shape


def _as_parameters(starts: dict[str, Any], device: Any) -> dict[str, nn.Parameter]:
    """Numbers go to the device, and tensors stay where they are."""

    def floats(start: Any) -> Tensor:
        if not isinstance(start, Tensor):
            return torch.tensor([float(start)], device=device)
        return start.detach().clone() if start.is_floating_point() else start.float()

    return {name: nn.Parameter(floats(start)) for name, start in starts.items()}


def _as_numbers(settings: dict[str, Any]) -> dict[str, Any]:
    """The real settings as numbers, which no move to another device can lose."""
    tensors = {k: x for k, x in settings.items() if isinstance(x, Tensor) and has_values(x)}
    plain = {name: x for name, x in settings.items() if isinstance(x, numbers.Real)}
    return plain | {k: x.item() if x.numel() == 1 else x.tolist() for k, x in tensors.items()}
