"""The base of the methods' modules."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lowlight_torch._contract.boundary import Contract
from lowlight_torch._contract.docstrings import of_layer
from lowlight_torch._runtime.modes import has_values
from lowlight_torch._runtime.tracing import fx_tracer


class Method(nn.Module):
    """Holds a method's settings as attributes of the same names.

    An `nn.Parameter` is a parameter and any other tensor a buffer, so both follow `.to()` and
    enter the `state_dict` under the setting's name. Plain values stay out of it.

    A subclass names its function, as in `class BIMEF(Method, function=bimef)`. It spells out its
    `__init__` and `forward` for type checkers, and because `torch.compile` caches by function.
    """

    _function: Callable[..., Tensor]
    _contract: Contract
    _defaults: dict[str, Any]

    def __init_subclass__(cls, function: Any = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if function is not None:
            cls._function, cls._contract = staticmethod(function), function.contract
            # A mask belongs to one call's images, so a module holds none.
            cls._defaults = {k: x for k, x in _keywords(function).items() if k != "mask"}
            cls.__doc__ = cls.__doc__ and of_layer(cls.__doc__, function, cls._defaults)

    def __init__(self, arguments: dict[str, Any]) -> None:
        """`arguments` are the `locals()` of the subclass's `__init__`."""
        super().__init__()
        settings = {name: arguments[name] for name in self._defaults}
        self._contract.check(settings)
        for name, value in settings.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)
        self._starts = self._values()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what a module pickled by an earlier release lacks."""
        super().__setstate__(state)
        for name, default in self._defaults.items():
            if not hasattr(self, name):
                setattr(self, name, default)
        if "_starts" not in state:
            self._starts = self._values()

    def reset_parameters(self) -> None:
        """Give parameters and buffers the values that the module was built with.

        A tensor that was made on the meta device never had any. It gets the setting's default, or
        a usual value if the default is to estimate it.
        """
        for name, default in self._defaults.items():
            if isinstance(value := getattr(self, name), Tensor):
                kind: Any = self._contract.kinds[name]
                usual = next(x for x in (default, kind.usual, kind.low) if x is not None)
                with torch.no_grad():
                    start = self._starts.get(name, usual)
                    if isinstance(start, list):
                        value.copy_(torch.tensor(start, dtype=value.dtype, device=value.device))
                    else:
                        value.fill_(start)

    def _values(self) -> dict[str, Any]:
        """The real settings as numbers, which no move to another device can lose."""
        held = {name: getattr(self, name) for name in self._defaults}
        tensors = {k: x.squeeze() if x.numel() == 1 else x for k, x in held.items() if _is_known(x)}
        floats = {name: x for name, x in held.items() if isinstance(x, float)}
        return floats | {name: x.tolist() for name, x in tensors.items()}

    def _forward(self, *inputs: Any, **overrides: Any) -> Tensor:
        if tracer := fx_tracer(inputs):
            return tracer.create_proxy(
                "call_module", tracer.path_of_module(self), inputs, overrides
            )
        return self._function(*inputs, **self._settings(overrides))

    def _estimate(
        self, maths: Callable[..., dict[str, Any]], *images: Any, **overrides: Any
    ) -> dict[str, Tensor]:
        """Call `maths` with the settings that it has keywords for."""
        settings, names = self._settings(overrides), list(_keywords(maths))
        wanted = {k: x for k, x in settings.items() if k in (*names, "mask", "validate_args")}
        return self._contract.estimate(maths, names, images, wanted)

    def _settings(self, overrides: dict[str, Any]) -> dict[str, Any]:
        kind = type(self)  # Strict export in torch 2.9 cannot reach these through the instance.
        for name in overrides:
            if name not in kind._defaults and (name != "mask" or name not in kind._contract.kinds):
                raise TypeError(
                    f"{kind.__name__} has no setting {name!r}; "
                    f"its settings are {', '.join(kind._defaults)}"
                )
        return {name: getattr(self, name) for name in kind._defaults} | overrides

    def extra_repr(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, Tensor):
                return f"<{type(value).__name__} {tuple(value.shape)}>"
            return repr(value)

        names = (name for name in self._defaults if name not in self._modules)
        return ", ".join(f"{name}={shown(getattr(self, name))}" for name in names)


def _is_known(value: object) -> bool:
    return isinstance(value, Tensor) and has_values(value)


def _keywords(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
